"""The examples, the docstrings and the code in the manual all run."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from matplotlib import pyplot

import tsjax as ts
from tsjax import plot

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script):
    # optax itself does not run under strict promotion.
    with jax.numpy_dtype_promotion("standard"):
        names = runpy.run_path(str(script))
    assert Path(f"{script.stem}.png").stat().st_size > 10_000
    if script.stem == "learned_weights":
        assert names["ratio"] + 5 * names["error"] < 1


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda path: path.stem
)
def test_code_in_the_manual(page, capsys):
    exec("\n".join(BLOCK.findall(page.read_text())), {"__name__": "manual"})
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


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


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/api.md").read_text()
    assert [
        name for name in (*ts.__all__, *plot.__all__) if not re.search(rf"[`.]{name}\b", page)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
