"""The examples in the README, the docs, the docstrings and the notebooks all run."""

import doctest
import importlib
import pkgutil
import re

import matplotlib.pyplot as plt
import nbformat
import pytest
from support import ROOT

import jaxclone as jc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
def test_pages(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_cells(EXAMPLES[page], page.name)
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


@pytest.mark.slow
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


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXCLONE_SIZE", "tiny")
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    run_cells([cell.source for cell in notebook.cells if cell.cell_type == "code"], path.name)
    axes = [ax for number in plt.get_fignums() for ax in plt.figure(number).axes]
    assert axes and all(ax.has_data() and ax.get_xlabel() for ax in axes)
    plt.close("all")
