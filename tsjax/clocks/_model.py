"""The noise model of an ensemble of clocks."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.checks import (
    Numbers,
    finite,
    floats,
    instance,
    is_traced,
    non_negative,
    numpy_for,
    positive,
)
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled, promoting
from tsjax._base.words import find_repeats, recite
from tsjax.clocks._data_sheet import levels
from tsjax.clocks._terms import NOISE, Term, check_amplitudes, line_power, power_series

# The power of time in the unit of each term that is no noise, beside that of phase.
_TREND = {"phase": 0, "frequency": 1, "drift": 2, "drift_error": 2, "amplitudes": 0}
TERMS = (*NOISE, "phase", "frequency", "drift", "drift_error", "period", "amplitudes")
_KNOWN = "phase", "frequency", "drift"
_ARGUMENTS = (*TERMS, "shared", "coupling", "standard", "names")


class Clocks(eqx.Module):
    """An ensemble of clocks, after equation 2 of Wu et al. (2016).

    Every term has one entry per clock, and a scalar is broadcast. An optional term that is
    `None` is absent, and costs nothing.

    Args:
        wfm: white frequency noise σ1², in s. Its Allan variance is `wfm / τ`.
        rwfm: random-walk frequency noise σ2², in 1/s. Its Allan variance is `rwfm τ / 3`.
        wpm: the variance of the measurement noise, in s².
        ffm: the flicker floor, as an Allan variance.
        rrfm: random-run frequency noise, in 1/s³.
        phase: the phase at the first epoch, in s.
        frequency: the fractional frequency at the first epoch. `None` simulates as zero, and
            tells a filter that it has to learn the rates.
        drift: the frequency drift, in 1/s. Every algorithm takes it out.
        drift_error: one standard deviation of that, in 1/s. `None` means exact. `simulate` draws
            from it, and filters and predictions allow for it.
        period: of a periodic term of phase, in s.
        amplitudes: of that term, `(clocks, harmonics)`, in s. `simulate` draws their angles.
        shared: sources of noise that several clocks have in common, such as rooms and links, as
            `Clocks` of their own. They come on top of the terms above.
        coupling: `(clocks, sources)`: how much of each source's phase is in each clock's.
        standard: true for a frequency standard. Its rate is known: it is its `frequency`, or
            zero. Its phase starts anew after each gap. It has no weight, and holds a scale's rate.
        names: distinct names; by default C1, C2 and so on.

    Examples:
        >>> clocks = Clocks(wfm=[5e-25, 4.8e-23], rwfm=3e-35, names=["H", "Cs"])
        >>> clocks.allan_variance([1e4, 1e5, 1e6]).shape
        (3, 2)
    """

    wfm: Float[Array, " clocks"]
    rwfm: Float[Array, " clocks"]
    wpm: Float[Array, " clocks"] | None
    ffm: Float[Array, " clocks"] | None
    rrfm: Float[Array, " clocks"] | None
    phase: Float[Array, " clocks"] | None
    frequency: Float[Array, " clocks"] | None
    drift: Float[Array, " clocks"] | None
    period: Float[Array, " clocks"] | None
    amplitudes: Float[Array, "clocks harmonics"] | None
    drift_error: Float[Array, " clocks"] | None
    shared: "Clocks | None"
    coupling: Float[Array, "clocks sources"] | None
    standard: tuple[bool, ...] | None = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    # After `per_step`, the unit of phase in seconds.
    _unit: Float[Array, ""] | None

    def __init__(
        self,
        wfm: Numbers,
        rwfm: Numbers,
        *,
        wpm: Numbers | None = None,
        ffm: Numbers | None = None,
        rrfm: Numbers | None = None,
        phase: Numbers | None = None,
        frequency: Numbers | None = None,
        drift: Numbers | None = None,
        drift_error: Numbers | None = None,
        period: Numbers | None = None,
        amplitudes: Numbers | None = None,
        shared: Any = None,
        coupling: Numbers | None = None,
        standard: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        values = wfm, rwfm, wpm, ffm, rrfm, phase, frequency, drift, drift_error, period
        checks = dict.fromkeys((*NOISE, "drift_error"), non_negative) | {"period": positive}
        terms = {
            term: checks.get(term, finite)(term, value)
            for term, value in zip(TERMS, values, strict=False)
            if value is not None or term in ("wfm", "rwfm")
        }
        if (period is None) != (amplitudes is None):
            raise InputError("A periodic term needs both `period` and `amplitudes`.")
        if isinstance(names, str):
            raise InputError(f"`names` must be a list of names, such as [{names!r}].")
        shapes = {term: value.shape for term, value in terms.items() if value.ndim}
        shapes |= {} if names is None else {"names": (len(names),)}
        lines = None if amplitudes is None else check_amplitudes(amplitudes)
        shapes |= {} if lines is None or len(lines) == 1 else {"amplitudes": lines.shape[:1]}
        self.shared = _check_sources(shared, coupling)
        parts = None if coupling is None else _check_coupling(coupling, len(shared))
        shapes |= {} if parts is None or len(parts) == 1 else {"coupling": parts.shape[:1]}
        marks = _check_standard(standard)
        shapes |= {"standard": marks.shape} if marks.ndim else {}
        shape = next(iter(shapes.values()), (1,))
        if len(shape) > 1 or (shape == (0,) and names is None) or set(shapes.values()) - {shape}:
            raise InputError(
                f"Every term needs one entry per clock, or one for all, but the shapes are "
                f"{shapes}. Use jax.vmap for a batch of ensembles."
            )
        for term, value in terms.items():
            setattr(self, term, value if value.ndim else _broadcast(value, shape))
        for term in {*TERMS, "_unit"} - set(terms):
            setattr(self, term, None)
        if lines is not None:
            self.amplitudes = _broadcast(lines, (*shape, lines.shape[1]))
        self.coupling = None if parts is None else _broadcast(parts, (*shape, len(shared)))
        self.standard = tuple(np.broadcast_to(marks, shape).tolist()) if marks.any() else None
        numbered = (f"C{i + 1}" for i in range(shape[0]))
        self.names = tuple(map(str, numbered if names is None else names))

    def __check_init__(self) -> None:
        if twice := find_repeats(self.names):
            raise InputError(f"`names` must be distinct, but {twice} stand more than once.")

    def __repr__(self) -> str:
        parts = [f"{recite(self.names) or '(none)'}, with {', '.join(present_terms(self))}"]
        if self.shared is not None:
            parts.append(f"shared: {recite(self.shared.names)}")
        if self.standard is not None:
            parts.append(f"standard: {recite(itertools.compress(self.names, self.standard))}")
        return f"<Clocks {'; '.join(parts)}>"

    def __len__(self) -> int:
        return len(self.names)

    def allan_variance(self, tau: Numbers) -> Float[Array, "*taus clocks"]:
        """Each clock's Allan variance at `tau` seconds (equation 3, with the optional terms).

        It holds what the clock shares. Random-run noise has no stationary Allan variance, so its
        Hadamard variance stands in.
        """
        return _variance(self, positive("tau", tau), order=2)

    def hadamard_variance(self, tau: Numbers) -> Float[Array, "*taus clocks"]:
        """Each clock's Hadamard variance at `tau` seconds, which drift does not enter."""
        return _variance(self, positive("tau", tau), order=3)

    @promoting
    def phase_variance(self, time: Any = 1.0) -> Float[Array, " clocks"]:
        """The variance that each clock's phase gathers in `time` (equations 6, 7 and 44).

        Periodic terms count as they do in the Allan variance at τ = `time`, and the error of the
        drift as it does in a prediction.
        """
        return gather_variance(self, time)

    def replace(self, **terms: Any) -> "Clocks":
        """The same clocks with some terms, or the names, changed."""
        return Clocks(**{name: getattr(self, name) for name in _ARGUMENTS} | terms)

    def select(self, *names: str) -> "Clocks":
        """The clocks of these names, in this order."""
        if unknown := [name for name in names if name not in self.names]:
            raise InputError(f"The model has no clock {unknown}. It has {list(self.names)}.")
        index = np.array([self.names.index(name) for name in names], dtype=int)
        rows = present_terms(self) | ({} if self.shared is None else {"coupling": self.coupling})
        terms = {term: numpy_for(v).asarray(v)[index] for term, v in rows.items()}
        return self.replace(**terms, standard=is_standard(self)[index], names=names)

    @staticmethod
    def concatenate(*ensembles: "Clocks") -> "Clocks":
        """One ensemble of several. Rates stay known only if every part knows them. Sources of one
        name are one source.
        """
        terms: dict[str, Any] = {}
        if ensembles and not any(map(len, ensembles)):
            return ensembles[0]
        ensembles = tuple(filter(len, ensembles))
        for term in TERMS:
            values = [getattr(part, term) for part in ensembles]
            if (all if term == "frequency" else any)(value is not None for value in values):
                terms[term] = _stack(term, values, [len(part) for part in ensembles])
        if "frequency" not in terms:
            _check_no_offset_is_lost(ensembles)
        if any(part.shared is not None for part in ensembles):
            terms["shared"], terms["coupling"] = _join_sources(ensembles)
        standard = np.array([mark for part in ensembles for mark in is_standard(part)], bool)
        names = [name for part in ensembles for name in part.names]
        return Clocks(**terms, standard=standard, names=names)

    @staticmethod
    def from_adev(sheets: Mapping[str, Mapping[Any, Any]]) -> "Clocks":
        """Clocks from data sheets: for each name, a mapping from τ in seconds to Allan deviation.

        Examples:
            >>> Clocks.from_adev({"Cs": {1e4: 7e-14, 1e6: 7e-15}}).wfm.round(25)
            Array([4.9e-23], dtype=float64)
        """
        return Clocks.concatenate(
            *(Clocks(**levels(name, sheet), names=[name]) for name, sheet in sheets.items())
        )


@promoting
def gather_variance(clocks: Clocks, time: Any) -> Any:
    levels = noise_levels(clocks)
    gathered = {term.power: term.gathered * level for term, level in levels if term.gathered}
    drifted = 0.0 if clocks.drift_error is None else (clocks.drift_error * time * time / 2) ** 2
    own = power_series(gathered, time) + periodic_power(clocks, time, 2) / 2 + drifted
    if clocks.shared is None:
        return own
    # The time may differ from clock to clock.
    times = time[..., None] if np.ndim(time) else time
    return own + share_out(clocks, gather_variance(clocks.shared, times))


def share_out(clocks: Clocks, variance: Any) -> Any:
    """What a `variance` of each source, on the last axis, adds to that of each clock."""
    return (or_zero(clocks.coupling) ** 2 * variance).sum(axis=-1)


@compiled
def _variance(clocks: Clocks, tau: Array, order: int) -> Array:
    return sum(variance_by_term(clocks, tau, order).values(), jnp.zeros_like(clocks.wfm))


@promoting
def variance_by_term(clocks: Clocks, tau: Array, order: int = 2) -> dict[str, Array]:
    """Allan's variance (`order=2`) or Hadamard's, by the title of each term that is present."""
    tau, parts = tau[..., None], {}
    for term, level in noise_levels(clocks):
        level = (term.allan if order == 2 else term.hadamard) * level
        parts[term.title] = power_series(
            {abs(term.power - 2): level}, 1 / tau if term.power < 2 else tau
        )
    drifts = [drift for drift in (clocks.drift, clocks.drift_error) if drift is not None]
    if drifts and order == 2:
        parts["drift"] = sum((drift * tau) ** 2 / 2 for drift in drifts)
    if clocks.period is not None:
        parts["periodic"] = periodic_power(clocks, tau, order, tau) / math.factorial(order)
    if clocks.shared is not None:
        parts["shared"] = share_out(clocks, _variance(clocks.shared, tau, order))
    return parts


def noise_levels(clocks: Clocks) -> list[tuple[Term, Any]]:
    return [
        (term, level)
        for name, term in NOISE.items()
        if (level := getattr(clocks, name)) is not None
    ]


def periodic_power(clocks: Clocks, time: Any, order: int, unit: Any = 1.0) -> Any:
    """What periodic terms add to the mean square of the `order`-th differences over `time`."""
    if clocks.period is None or clocks.amplitudes is None:
        return 0.0
    return line_power(clocks.period, clocks.amplitudes, time, order, unit)


def _stack(term: str, parts: list[Any], sizes: list[int]) -> Any:
    """A part that lacks the term has none of it, at any period."""
    xp, given = numpy_for(parts), [part for part in parts if part is not None]
    if term == "amplitudes":
        width = max(part.shape[1] for part in given)
        parts = [p if p is None else xp.pad(p, ((0, 0), (0, width - p.shape[1]))) for p in parts]
    blank = (
        np.zeros(width)
        if term == "amplitudes"
        else xp.asarray(given[0])[0] * float(term == "period")
    )
    filled = [
        xp.stack([blank] * size) if p is None else p for p, size in zip(parts, sizes, strict=True)
    ]
    return xp.concatenate(filled)


def _check_sources(shared: Any, coupling: Any) -> Clocks | None:
    instance("shared", shared, Clocks, optional=True)
    if (shared is None) != (coupling is None):
        raise InputError("Shared noise needs both `shared` and `coupling`.")
    if shared is None:
        return None
    if not len(shared) or shared.shared is not None or shared.standard is not None:
        raise InputError("`shared` needs a source or more, with no `shared` or `standard` in it.")
    for term in _KNOWN:
        value = getattr(shared, term)
        if value is not None and (is_traced(value) or np.asarray(value).any()):
            raise InputError(
                f"A shared source is noise alone, so it has no `{term}`. Add that to the clocks."
            )
    return with_terms(shared, **dict.fromkeys(_KNOWN))


def _check_coupling(coupling: Numbers, sources: int) -> Float[Array, "rows sources"]:
    """One row is for all clocks. For a single source, a list has a number for each clock."""
    given = finite("coupling", coupling)
    if given.ndim < 2 and sources == 1:
        return floats("coupling", numpy_for(given).reshape(given, (-1, 1)))
    if given.shape[1:] != (sources,):
        raise InputError(
            f"`coupling` must have shape (clocks, {sources}), a column for each source, not "
            f"{given.shape}."
        )
    return given


def _check_standard(standard: Any) -> Bool[np.ndarray, "..."]:
    if is_traced(standard):
        raise InputError("`standard` decides what is compiled, so it cannot be traced.")
    marks = np.asarray(False if standard is None else standard)
    if marks.dtype != bool:
        raise InputError(f"`standard` must be True or False for each clock, not {standard!r:.60}.")
    return marks


def _check_no_offset_is_lost(ensembles: Sequence[Clocks]) -> None:
    for part in ensembles:
        known = part.frequency is not None and not is_traced(part.frequency)
        if known and np.asarray(part.frequency)[is_standard(part)].any():
            raise InputError("A standard's `frequency` needs one for every other clock too.")


def _join_sources(ensembles: Sequence[Clocks]) -> tuple[Clocks, Any]:
    """Those of all the parts, each once, and their coupling to every clock."""
    sources: dict[str, Clocks] = {}
    for shared in (part.shared for part in ensembles if part.shared is not None):
        for name in shared.names:
            if name in sources and not _are_one(sources[name], shared.select(name)):
                raise InputError(
                    f"Two parts have a source {name!r}. Give it `names` of your own: one name and "
                    "the same noise for one source, or two names for two."
                )
            sources[name] = shared.select(name)

    def widen(part: Clocks) -> Any:
        if part.shared is None:
            return np.zeros((len(part), len(sources)))
        places = 1.0 * np.equal.outer(part.shared.names, list(sources))
        return numpy_for(part.coupling).matmul(part.coupling, places)

    rows = [widen(part) for part in ensembles]
    return Clocks.concatenate(*sources.values()), numpy_for(rows).concatenate(rows)


def _are_one(source: Clocks, other: Clocks) -> bool:
    """A name by default does not say so."""
    if re.fullmatch(r"C\d+", source.names[0]):
        return False
    if is_traced((source, other)):
        return True
    both = Clocks.concatenate(source, other.replace(names=None))
    return all(np.array_equal(*np.asarray(values)) for values in present_terms(both).values())


def _broadcast(value: Array, shape: tuple[int, ...]) -> Array:
    return floats("a term", numpy_for(value).broadcast_to(value, shape))


def or_zero(term: Any) -> Any:
    return 0.0 if term is None else term


def present_terms(clocks: Clocks) -> dict[str, Array]:
    return {term: value for term in TERMS if (value := getattr(clocks, term)) is not None}


def get_level(term: str, clocks: Clocks) -> Any:
    """A plain zero if they lack it."""
    return or_zero(getattr(clocks, term))


def has_term(clocks: Clocks, term: str) -> bool:
    """Whether the clocks have it, or a source that they share."""
    return any(getattr(part, term, None) is not None for part in (clocks, clocks.shared))


def is_standard(clocks: Clocks) -> Bool[np.ndarray, " clocks"]:
    return np.array(clocks.standard or [False] * len(clocks), bool)


def with_terms(clocks: Clocks, **terms: Any) -> Clocks:
    """`replace` with no checks, which keeps the precision and the unit."""
    return eqx.tree_at(
        lambda c: [getattr(c, term) for term in terms],
        clocks,
        [*terms.values()],
        is_leaf=lambda term: term is None,
    )


def per_step(clocks: Clocks, dt: Float[Array, ""], unit: Float[Array, ""]) -> Clocks:
    """The same clocks, with time in steps of `dt` and phase in units of `unit`."""
    terms: dict[str, Any] = present_terms(clocks)
    for term, value in terms.items():
        if term == "period":
            terms[term] = jnp.where(value > 0, value / dt, jnp.nan)
            continue
        if term == "drift_error":
            value = jnp.where(value >= 0, value, jnp.nan)
        # One factor at a time, since dt⁵ and unit² can leave the range of float32.
        value = jnp.where(value >= 0, value / unit, jnp.nan) if term in NOISE else value
        for _ in range(NOISE[term].power if term in NOISE else _TREND[term]):
            value = value * dt
        terms[term] = value / unit
    if clocks.shared is not None:
        terms["shared"] = with_terms(per_step(clocks.shared, dt, unit), _unit=None)
    return with_terms(clocks, **terms, _unit=unit)


def choose_unit(model: Clocks) -> Float[Array, ""]:
    """Of phase, in seconds."""
    return jnp.ones((), model.wfm.dtype) if model._unit is None else model._unit
