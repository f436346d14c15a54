"""Results as tables: text, HTML and CSV."""

import csv
import html
import io
import math
import re
from collections.abc import Container, Sequence
from typing import Any, ClassVar, TypeAlias

import jax
import numpy as np
import numpy.typing as npt

from jaxclone._core.pytrees import Shaped
from jaxclone._core.storage import archive, writing

_MOST_ROWS = 60


def rounded(value: float, stderr: float) -> tuple[str, str]:
    """A value and its error, to the two digits of the error."""
    if not (math.isfinite(value) and math.isfinite(stderr) and stderr > 0):
        return f"{value:.8g}", f"{stderr:.2g}"
    last = math.floor(math.log10(stderr)) - 1
    if -9 <= last <= 0:
        return f"{value:.{-last}f}", f"{stderr:.{-last}f}"
    first = math.floor(math.log10(max(abs(value), stderr)))
    return f"{value:.{min(first - last, 16)}e}", f"{stderr:.1e}"


#: The columns of a table, by name. Each is shaped like the result.
Columns: TypeAlias = dict[str, npt.ArrayLike]


class Tabular(archive.Saved):
    """A result with one row for each point. A column ``x_stderr`` sets the digits of ``x``."""

    def columns(self) -> Columns:
        """Each column's values, at full precision."""
        raise NotImplementedError

    def title(self) -> str:
        raise NotImplementedError

    def labels(self) -> Columns:
        """The columns that say which point a row is."""
        return {}

    def _verify(self) -> None:
        if len({np.size(values) for values in self.columns().values()}) > 1:
            raise ValueError("its columns differ in length")

    def _shown(self) -> Columns:
        return self.columns()

    def _notes(self) -> list[str]:
        """The lines that are printed below the table."""
        run = getattr(self, "run", self)
        return [f"Not checked for {x}." for x in getattr(run, "settings", {}).get("unchecked", ())]

    def _cells(self, most: int | None = _MOST_ROWS) -> list[list[str]]:
        columns = {name: np.ravel(values) for name, values in self._shown().items()}
        count, labels = len(next(iter(columns.values()))), self.labels().keys()
        cells = {
            name: [f"{v:.6g}" if values.dtype.kind == "f" else str(v) for v in values[:most]]
            for name, values in columns.items()
        }
        for name in columns:
            error = "stderr" if name == "value" else f"{name}_stderr"
            if error in columns and not {name, error} & labels:
                pairs = list(map(rounded, columns[name][:most], columns[error]))
                cells[name], cells[error] = [a for a, _ in pairs], [b for _, b in pairs]
        rows = [list(cells), *map(list, zip(*cells.values(), strict=True))]
        if hidden := count + 1 - len(rows):
            rows.append([f"({hidden} more)"] + [""] * (len(cells) - 1))
        return rows

    def __repr__(self) -> str:
        return self.to_text(_MOST_ROWS)

    def to_text(self, most_rows: int | None = None) -> str:
        """The table as it prints, but by default with all its rows."""
        rows = self._cells(most_rows)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)
        return "\n".join([self.title(), *lines, *self._notes()])

    def _repr_html_(self) -> str:
        def line(tag: str, row: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        head, *rows = self._cells()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        body = "".join(line("td", row) for row in rows)
        return f"<p>{html.escape(self.title())}</p><table>{line('th', head)}{body}</table>{notes}"

    def to_csv(self, path: writing.Path | None = None) -> str:
        """The table as CSV text, at full precision; also written to ``path`` if one is given.

        Text that a spreadsheet would take for a formula gets an apostrophe in front.
        """
        text, columns = io.StringIO(), self.columns()
        rows = zip(*(np.ravel(values).tolist() for values in columns.values()), strict=True)
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows(map(_as_text, row) for row in (columns, *rows))
        if path is not None and jax.process_index() == 0:
            with writing.replacing(path) as file:
                file.write(text.getvalue().encode())
        return text.getvalue()


class Diagnosed(Tabular):
    """A result with ``causes``: for each point, the names of the diagnostics that fired.

    They are None in a file from before this kind of result had any.
    """

    causes: Any
    _added: ClassVar[dict[str, Any]] = {"causes": (3, None)}

    @property
    def reliable(self) -> Shaped:
        return np.asarray(self.causes if self.causes is not None else "") == ""

    def labels(self) -> Columns:
        fields = vars(self)
        return components("k", fields["k"], np.shape(fields["value"])) if "k" in fields else {}

    def _verdicts(self) -> Columns:
        return {} if self.causes is None else {"reliable": self.reliable, "causes": self.causes}


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def under_a_free_name(
    name: str,
    prefix: str,
    taken: Container[str],
    shape: tuple[int, ...],
    *arrays: npt.ArrayLike,
    nodes: Sequence[object] = (),
) -> Columns:
    """The columns of values and perhaps their errors, with the prefix if a name is taken."""
    columns: Columns = {}
    for values, suffix in zip(arrays, ("", "_stderr"), strict=False):
        columns |= components(name, values, shape, suffix, nodes)
    if any(column in taken for column in columns):
        return under_a_free_name(f"{prefix}{name}", prefix, taken, shape, *arrays, nodes=nodes)
    return columns


def components(
    name: str,
    values: npt.ArrayLike,
    shape: tuple[int, ...],
    suffix: str = "",
    nodes: Sequence[object] = (),
) -> Columns:
    """One column for an array of the table's shape, or one for each entry of its further axes.

    A vector with an entry for each of a graph's ``nodes`` has their labels in place of numbers.
    """
    values = np.asarray(values)
    if values.shape == shape:
        return {name + suffix: values}
    flat, labels = values.reshape(*shape, -1), dict.fromkeys(map(str, nodes))
    is_by_node = values.shape == (*shape, len(nodes)) and len(labels) == len(nodes)
    ends = labels if is_by_node else range(flat.shape[-1])
    return {f"{name}_{end}{suffix}": flat[..., index] for index, end in enumerate(ends)}
