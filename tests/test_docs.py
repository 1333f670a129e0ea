import doctest
import importlib
import importlib.util
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import trmanifold as trm

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
OPTIONAL = {"jax", "sparse", "torch"}  # any other missing import is a mistake in the page


def python_blocks(page):
    """Return the page's code blocks, padded so that tracebacks give the page's line numbers."""
    text = page.read_text("utf-8")
    blocks = re.finditer(r"```python\n(.*?)```", text, re.S)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in blocks]


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
    if python_blocks(page) and page.name != "pymanopt.md"  # test_examples.py runs that one
]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page):
    blocks = python_blocks(page)
    for module in OPTIONAL & set(re.findall(r"^(?:import|from) (\w+)", "".join(blocks), re.M)):
        if importlib.util.find_spec(module) is None:
            pytest.skip(f"needs {module}")
    names = {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, page, "exec"), names)


def test_the_docstrings_examples_hold():
    # Public classes name the package as their module, which hides their methods from testmod.
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner(verbose=False)
    public = [getattr(trm, name) for name in trm.__all__ if name != "plot"]
    names = {"np": np, **vars(trm)}
    results = [runner.run(t) for v in public for t in finder.find(v, module=False, globs=names)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_the_api_page_has_every_public_name():
    text = (DOCS / "api.md").read_text("utf-8")
    listed = re.findall(r"^\.\. auto\w+:: trmanifold\.(\S+)$", text, re.M)
    public = {*trm.__all__, *(f"plot.{name}" for name in trm.plot.__all__)} - {"plot"}
    assert sorted(listed) == sorted([*public, "sklearn.RingImputer"])
