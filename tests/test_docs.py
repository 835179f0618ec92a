"""The manual's code runs, and prints what the manual shows. `--update-docs` writes that in.

A `python` block's output is the `text` block right after it. A `console` block holds its own.
"""

import doctest
import re
import runpy
import shlex
import shutil
import sys
import warnings
from decimal import Decimal
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot

import tsjax as ts
from tsjax import plot

pytestmark = pytest.mark.optimised
ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>(?:(?!```).*\n)*)```\n(?:\n```text\n(?P<shown>(?:(?!```).*\n)*)```\n)?"
    r"|^```console\n(?P<session>(?:(?!```).*\n)*)```\n",
    re.M,
)
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]?\d+)?")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "90")
    # Optax and the examples are not written for strict promotion.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")


def tidy(output):
    lines = "\n".join(line.rstrip() for line in output.splitlines())
    return re.sub(r"\n{3,}", "\n\n", lines).strip("\n") + "\n" * bool(output.strip())


def assert_same(found, shown):
    """Dates and whole numbers are exact. Others may differ from one machine to the next, by 1% or
    by one in their last digit."""
    assert NUMBER.sub("0", found).split() == NUMBER.sub("0", shown).split()
    for ours, theirs in zip(NUMBER.findall(found), NUMBER.findall(shown), strict=True):
        exact = re.fullmatch(r"-?\d+\.?|[56]\d{4}\.\d+", theirs)
        last_digit = 10.0 ** Decimal(theirs).as_tuple().exponent
        margin = 0 if exact else max(1.01 * last_digit, 0.01 * abs(float(theirs)))
        assert abs(float(ours) - float(theirs)) <= margin, f"{ours} stands as {theirs}"


@pytest.mark.parametrize(
    ("found", "shown"),
    [("60091.5", "60090.5"), ("2023-05-27", "2023-05-26"), ("1.05e-15", "1.02e-15"), ("23", "22")],
)
def test_the_check_notices_a_wrong_number(found, shown):
    assert_same("1.03e-15", "1.02e-15")
    with pytest.raises(AssertionError):
        assert_same(found, shown)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda path: path.stem
)
@pytest.mark.slow
def test_code_in_the_manual(page, capsys, tsjax, request):
    names, text = {"__name__": "manual"}, page.read_text()
    warnings.simplefilter("ignore", UserWarning)
    # Only the pages that run studies pay for optimised code.
    studies = page.stem in ("study", "steering", "training", "index")
    jax.config.update("jax_disable_most_optimizations", not studies)

    def command(line):
        program, *words = shlex.split(line)[1:]
        if program == "python":
            pyplot.close("all")
            runpy.run_path(str(ROOT / words[0]))
            return tidy(capsys.readouterr().out)
        words, _, lines = " ".join(map(shlex.quote, words)).partition(" '|' head -")
        status, output, errors = tsjax(*shlex.split(words))
        assert status == 0, errors
        return tidy("\n".join(output.splitlines()[: int(lines) if lines else None]))

    def run(block):
        if block["session"] is not None:
            lines = re.findall(r"^\$ .*\n", block["session"], re.M)
            return f"```console\n{''.join(line + command(line) for line in lines)}```\n"
        exec(block["code"], names)
        output = tidy(capsys.readouterr().out)
        return f"```python\n{block['code']}```\n" + f"\n```text\n{output}```\n" * bool(output)

    found = BLOCK.sub(run, text)
    assert not re.search(r"(?<!np\.)\bnan\b", found)
    if not request.config.getoption("--update-docs"):
        assert_same(found, text)
        return
    page.write_text(found)
    for name in re.findall(r"\(figures/(.*?)\)", text):
        for made in Path().rglob(name):
            shutil.copy(made, ROOT / "docs/figures")


def test_the_manual_runs_every_example():
    manual = "".join(page.read_text() for page in PAGES)
    scripts = [path.name for path in ROOT.glob("examples/*.py")]
    assert [name for name in scripts if f"$ python examples/{name}" not in manual] == []


@pytest.mark.optimised(False)
def test_docstrings():
    public = {getattr(ts, name) for name in ts.__all__ if callable(getattr(ts, name))}
    tried = 0
    for thing in public:
        docs = [thing.__doc__, *(getattr(member, "__doc__", "") for member in vars(thing).values())]
        for text in {doc for doc in docs if isinstance(doc, str) and ">>>" in doc}:
            names = vars(sys.modules[thing.__module__]) | {"jnp": jnp, "jax": jax}
            names |= {name: getattr(ts, name) for name in ts.__all__}
            result = doctest.DocTestRunner().run(
                doctest.DocTestParser().get_doctest(text, names, thing.__name__, None, 0)
            )
            assert not result.failed
            tried += result.attempted
    assert tried >= 8


def test_the_page_of_commands_is_that_of_the_code(request):
    page, text = (
        ROOT / "docs/commands.md",
        runpy.run_path(ROOT / "docs/commands.py")["write_page"](),
    )
    if request.config.getoption("--update-docs"):
        page.write_text(text)
    assert page.read_text() == text and "`--tv DURATION`" in text


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/api.md").read_text()
    assert [
        name for name in (*ts.__all__, *plot.__all__) if not re.search(rf"[`.]{name}\b", page)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
