"""The examples in the README, the docs, the docstrings and the notebooks all run."""

import doctest
import importlib.util
import pkgutil
import re

import matplotlib.pyplot as plt
import nbformat
import pytest
from support import ROOT

import jaxclone as jc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLES = {page: re.findall(r"```python\n(.*?)```", page.read_text(), re.S) for page in PAGES}


def run_cells(cells, name):
    names = {}
    for number, cell in enumerate(cells):
        exec(compile(cell, f"{name}, cell {number}", "exec"), names)
    return names


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLES[page]], ids=lambda page: page.stem
)
@pytest.mark.slow
@pytest.mark.unreliable
def test_pages(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_cells(EXAMPLES[page], page.name)
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


@pytest.mark.slow
@pytest.mark.unreliable
def test_docstrings():
    modules = [
        importlib.import_module(found.name)
        for found in pkgutil.walk_packages(jc.__path__, "jaxclone.")
    ]
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 20 and not any(
        result.failed for result in results
    )


def test_links_lead_somewhere_and_the_api_page_is_whole():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
    api = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in jc.__all__ if f"`{name}" not in api] == []


def code_cells(path):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


def test_notebooks_are_stored_with_their_outputs():
    assert sum(path.stat().st_size for path in NOTEBOOKS) < 3e6
    for path in NOTEBOOKS:
        cells = code_cells(path)
        assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
        assert all(cell.outputs for cell in cells[1:]) and "image/png" in path.read_text()
        assert not re.search(r"ipykernel_|site-packages|Traceback", path.read_text())


def test_a_notebook_says_what_to_set_where_jaxclone_is_missing(monkeypatch):
    (first,) = {code_cells(path)[0].source for path in NOTEBOOKS}
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match=r"not installed. Set SOURCE"):
        exec(first, {})
    with pytest.raises(RuntimeError, match=r"could not install './absent'. Set SOURCE.*\n."):
        exec(first.replace('SOURCE = ""', 'SOURCE = "./absent"'), {})


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
@pytest.mark.unreliable
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXCLONE_SIZE", "tiny")
    nbformat.validate(nbformat.read(path, as_version=4))
    run_cells([cell.source for cell in code_cells(path)], path.name)
    axes = [ax for number in plt.get_fignums() for ax in plt.figure(number).axes]
    assert axes and all(ax.has_data() and ax.get_xlabel() for ax in axes)
    plt.close("all")
