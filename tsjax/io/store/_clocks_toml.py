"""clocks.toml: a clock model that people can write by hand."""

import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from tsjax._base.errors import InputError, warn
from tsjax._base.units import parse_duration
from tsjax._base.words import recite
from tsjax.clocks import NOISE, TERMS, Clocks, is_standard, present_terms
from tsjax.io._text import check_names, read_text
from tsjax.io.store._atomic import write_whole

# Format 2 adds `drift_error`, and 3 sources and standards. A model takes the first that fits.
FORMATS = ("1", "2", "3")


def read_clocks(path: str | os.PathLike) -> Clocks:
    """The clock model in a clocks.toml file.

    Raises:
        InputError: the file is no clock model. The message names the clock and the key.
    """
    try:
        clocks = parse_clocks(read_text(Path(path)))
        check_names(clocks.names)
        return clocks
    except ValueError as error:
        # Its keys are no arguments, so they stand in quotes.
        cause = str(error).replace("`", "'")
        raise InputError(f"Cannot read the clock model {path}: {cause}") from None


def write_clocks(path: str | os.PathLike, clocks: Clocks) -> None:
    """Write a clock model, with every digit."""
    write_whole(Path(path), format_clocks(clocks).encode())


def format_clocks(clocks: Clocks) -> str:
    tables = [f"[[clock]]\n{table}" for table in _write_terms(clocks)]
    version = 1 if clocks.drift_error is None else 2
    for i in np.flatnonzero(is_standard(clocks)):
        tables[i], version = f"{tables[i]}standard = true\n", 3
    if clocks.shared is not None:
        for (i, source), share in np.ndenumerate(np.asarray(clocks.coupling)):
            if share:
                tables[i] += "coupling." + tomli_w.dumps(
                    {clocks.shared.names[source]: float(share)}
                )
        tables, version = [f"[[source]]\n{one}" for one in _write_terms(clocks.shared)] + tables, 3
    return "\n".join([f"format = {version}\n", *tables])


def _write_terms(clocks: Clocks) -> list[str]:
    terms = {term: values.tolist() for term, values in present_terms(clocks).items()}
    rows = [{term: values[i] for term, values in terms.items()} for i in range(len(clocks))]
    for row in rows:
        if not any(row.get("amplitudes", [1])):
            del row["period"], row["amplitudes"]
    return [
        tomli_w.dumps({"name": name} | row) for name, row in zip(clocks.names, rows, strict=True)
    ]


def parse_clocks(text: str) -> Clocks:
    document = _check_keys(_load(text), ("format", "clock", "source"))
    if str(version := document.get("format", 1)).removesuffix(".0") not in FORMATS:
        raise InputError(
            f"it has format {version!r}, and this tsjax reads up to {FORMATS[-1]}. Upgrade tsjax."
        )
    shared = None
    if "source" in document:
        shared = Clocks.concatenate(*_parse_tables(document, "source", _parse_source))
    parse = partial(_parse_member, sources=() if shared is None else shared.names)
    clocks, coupling = zip(*_parse_tables(document, "clock", parse), strict=True)
    if len({clock.frequency is None for clock in clocks}) > 1:
        warn("Only some clocks have a frequency, so all rates are learnt.")
    whole = Clocks.concatenate(*clocks)
    return whole if shared is None else whole.replace(shared=shared, coupling=coupling)


def _parse_tables(document: dict[str, Any], kind: str, parse: Callable[[Any], Any]) -> list[Any]:
    tables, found = document.get(kind), []
    if not tables or not isinstance(tables, list) or not all(isinstance(t, dict) for t in tables):
        raise InputError(f"it needs a [[{kind}]] table, in double brackets, for each {kind}.")
    for number, table in enumerate(tables, 1):
        try:
            found.append(parse(table))
        except ValueError as error:
            raise InputError(f"{kind} {table.get('name', number)!r}: {error}") from None
    return found


def _parse_source(table: dict[str, Any]) -> Clocks:
    table = _check_keys(table, ("name", "adev", *TERMS))
    # A room may have a daily cycle and no noise.
    return _clock(table if "adev" in table or "period" not in table else {"wfm": 0} | table)


def _parse_member(table: dict[str, Any], sources: tuple[str, ...]) -> tuple[Clocks, list[float]]:
    """The clock, and its coupling to each of the `sources`."""
    table = _check_keys(table, ("name", "adev", *TERMS, "coupling", "standard"))
    coupling, standard = table.get("coupling", {}), table.get("standard", False)
    if not isinstance(coupling, dict):
        raise InputError('`coupling` must be a table such as { "room A" = 1 }.')
    if unknown := [name for name in coupling if name not in sources]:
        raise InputError(
            f"no [[source]] has the name {unknown[0]!r}. There are: {recite(sources) or 'none'}."
        )
    if str(standard).lower() not in ("true", "false"):
        raise InputError(f"`standard` must be true or false, not {standard!r}.")
    clock = _clock(table)
    if str(standard).lower() == "true":
        clock = clock.replace(standard=True)
    return clock, [_number(f"coupling to {name}", coupling.get(name, 0)) for name in sources]


def _load(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        # Text that was copied from a page holds characters that look like plain ones.
        number = (
            int(at[1]) if (at := re.search(r"line (\d+)", str(error))) else text.count("\n") + 1
        )
        line = re.sub(r'"[^"]*"|#.*', "", text.split("\n")[number - 1])
        if not (odd := [c for c in line if not c.isascii() and not c.isalpha()]):
            raise
        name = unicodedata.name(odd[0], "control character").lower()
        raise InputError(
            f"line {number} holds a {name.replace('no-break', 'non-breaking')} "
            f"(U+{ord(odd[0]):04X}). Type the line again in plain characters."
        ) from None


def _clock(table: dict[str, Any]) -> Clocks:
    if not isinstance(name := table.get("name"), str | int) or not str(name).strip():
        raise InputError('it needs a name, such as name = "H1".')
    terms: dict[str, Any] = {term: _term(term, table[term]) for term in TERMS if term in table}
    if "adev" not in table:
        if not terms.keys() & NOISE:
            raise InputError("it needs `wfm` and `rwfm`, or `adev`.")
        return Clocks(**{"wfm": 0.0, "rwfm": 0.0} | terms, names=[str(name).strip()])
    if both := sorted(terms.keys() & NOISE):
        raise InputError(f"it has both `adev` and {both}. Give one or the other.")
    if not isinstance(table["adev"], dict):
        raise InputError('`adev` must be a table such as { "1d" = 2.4e-14, "10d" = 7.5e-15 }.')
    sheet = {parse_duration(tau): _number(f"adev at {tau}", v) for tau, v in table["adev"].items()}
    return Clocks.from_adev({str(name).strip(): sheet}).replace(**terms)


def _term(name: str, value: Any) -> Any:
    if name == "amplitudes":
        return [[_number(name, one) for one in (value if isinstance(value, list) else [value])]]
    return parse_duration(str(value)) if name == "period" else _number(name, value)


def _number(name: str, value: Any) -> float:
    try:
        return float(str(value))
    except ValueError:
        raise InputError(f"`{name}` must be one number, such as 5e-25, not {value!r}.") from None


def _check_keys(table: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    lowered = {key.lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"a key stands twice among {list(table)}.")
    for key in lowered.keys() - set(keys):
        close = difflib.get_close_matches(key, keys, 1)
        hint = f"Did you mean `{close[0]}`?" if close else f"The keys are {', '.join(keys)}."
        raise InputError(f"the key `{key}` is unknown. {hint}")
    return lowered
