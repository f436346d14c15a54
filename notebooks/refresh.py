"""python notebooks/refresh.py [NOTEBOOK ...]: run them at the "quick" size, and store the outputs.

It needs the extra ``jaxclone[notebooks]``.
"""

import os
import pathlib
import re
import sys

import nbclient
import nbformat


def warnings_in(text: str) -> str:
    """Of a cell's standard error: our warnings, without progress bars or this machine's paths."""
    # The last indented line of a warning quotes the code.
    return "".join(re.findall(r"\b((?:Reliability|User)Warning: .*\n(?:  .*\n)*)  .*\n", text))


def refresh(path: pathlib.Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    nbclient.execute(notebook, record_timing=False, coalesce_streams=True)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in cell.outputs:
            if output.get("name") == "stderr":
                output.text = warnings_in(output.text)
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    notebook.metadata = metadata
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ["JAXCLONE_SIZE"] = "quick"
    for name in sys.argv[1:] or sorted(pathlib.Path(__file__).parent.glob("*.ipynb")):
        refresh(pathlib.Path(name))
