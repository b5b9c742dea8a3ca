"""Plain tables as text and as HTML."""

import html
import re
import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60
_ROWS_AT_EACH_END = 10
WIDTH = 100
_NAMING_COLUMNS = ("row", "group", "cause", "term")  # flush left, even if they hold numbers
_LABEL_COLUMNS = ("time", "q", *_NAMING_COLUMNS)
_BEYOND = (
    "An infinite limit means that the interval passes through infinity, and goes on from the "
    "opposite infinity to conf_beyond."
)


class Display(NamedTuple):
    """A table with its title and notes. `n_rows` is its length before rows were left out."""

    title: str
    table: pd.DataFrame
    notes: Sequence[str] = ()
    n_rows: int = 0

    def text(self) -> str:
        header, body, right = self._cells()
        widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]

        def line(cells: list[str]) -> str:
            columns = zip(cells, widths, right, strict=True)
            return "  ".join(x.rjust(w) if r else x.ljust(w) for x, w, r in columns).rstrip()

        notes = text_notes(self._all_notes())
        return "\n".join([self.title, "", *map(line, [header, *body]), *notes])

    def html(self) -> str:
        header, body, right = self._cells()
        styles = ["text-align:right" if x else "text-align:left" for x in right]
        rows = "".join(html_row("td", cells, styles) for cells in body)
        return (
            f"<div><p><strong>{html.escape(self.title)}</strong></p>"
            f"<table><thead>{html_row('th', header, styles)}</thead>"
            f"<tbody>{rows}</tbody></table>{html_notes(self._all_notes())}</div>"
        )

    def _all_notes(self) -> list[str]:
        notes = [*self.notes, _BEYOND] if self._passes_infinity() else list(self.notes)
        cut = f"{len(self.table)} of {self.n_rows:,} rows are shown. .tidy() has all of them."
        return [*notes, cut] if self.n_rows > len(self.table) else notes

    def _passes_infinity(self) -> bool:
        return "conf_beyond" in self.table and self.table["conf_beyond"].notna().any()

    def _cells(self) -> tuple[list[str], list[list[str]], list[bool]]:
        """The header, the rows, and whether each column is flush right."""
        table = self.table
        if not self._passes_infinity():
            table = table.drop(columns="conf_beyond", errors="ignore")
        header = [printable(name) for name in table.columns]
        columns = [[_cell(x, str(name)) for x in values] for name, values in table.items()]
        body = [list(row) for row in zip(*columns, strict=True)]
        if self.n_rows > len(body):
            body.insert(_ROWS_AT_EACH_END, ["…"] * len(header))
        right = [x.dtype.kind in "iuf" and name not in _NAMING_COLUMNS for name, x in table.items()]
        return header, body, right


class Displayed:
    """A result that prints its `_display` as text in a terminal and as HTML in a notebook."""

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        raise NotImplementedError


def rows_to_show(n_rows: int) -> np.ndarray:
    rows = np.arange(n_rows)
    return (
        rows if n_rows <= _MOST_ROWS else np.r_[rows[:_ROWS_AT_EACH_END], rows[-_ROWS_AT_EACH_END:]]
    )


def _number(value: float) -> str:
    """Four decimals, unless they would hide the value."""
    if value != 0 and np.isfinite(value) and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.2e}"
    return f"{value:.4f}" if abs(value) < 1000 else f"{value:.1f}"


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}".replace("nan", "–")


def ratio_with_limits(estimate: float, low: float, high: float) -> str:
    """As a paper prints it, with more decimals where two would hide the interval."""
    width = high - low
    decimals = max(_decimals(width), 2) if 0 < width < np.inf else 2
    first, *limits = (
        f"{x:.{decimals}f}" if not x >= 1e5 else f"{x:.1e}" for x in (estimate, low, high)
    )
    return f"{first} ({', '.join(limits).replace('nan', '–')})"


def with_limits(estimate: float, low: float, high: float) -> str:
    """The same for a value on any scale, to two digits of the interval's width."""
    width = next((x for x in (high - low, abs(estimate)) if 0 < x < np.inf), 1.0)
    decimals = _decimals(width)
    first, *limits = (
        f"{x:z.{decimals}f}" if not abs(x) >= 1e7 else f"{x:.1e}" for x in (estimate, low, high)
    )
    return f"{first} ({', '.join(limits)})".replace("-", "−")


def _decimals(width: float) -> int:
    """How many decimals show two significant digits of an interval's width."""
    return int(np.clip(1 - np.floor(np.log10(width)), 0, 8))


def _cell(value: object, column: str) -> str:
    if not isinstance(value, float | np.floating):
        return printable(value)
    if column in _LABEL_COLUMNS:
        return f"{value:.6g}"
    if np.isnan(value):
        return "" if column == "conf_beyond" else "NaN"
    return p_value(float(value)) if column == "p_value" else _number(float(value))


def printable(value: object) -> str:
    """Control characters in a label would break the table, or drive the terminal."""
    return "".join(x if x.isprintable() else " " for x in str(value))


def readable_term(name: str) -> str:
    """A coefficient's name for a figure: `C(stage)[T.II]:age` is "stage: II × age"."""
    name = re.sub(r"\bC\(([^,()]+)(,[^()]*)?\)(?=\[)", r"\1", name)
    return printable(re.sub(r"\[T\.(.*?)\](:|$)", lambda x: f": {x[1]}{x[2] and ' × '}", name))


def with_ratios(table: pd.DataFrame) -> pd.DataFrame:
    """A tidy table of log hazard ratios, as it is best read."""
    with np.errstate(over="ignore"):
        ratios = np.exp(table[["estimate", "conf_low", "conf_high"]].to_numpy())
    shown = table.drop(columns=["conf_low", "conf_high"])
    shown.insert(
        shown.shape[1] - 2, "hazard ratio (95% CI)", [ratio_with_limits(*x) for x in ratios]
    )
    return shown


def side_by_side(ratios: pd.DataFrame, p_values: bool = False) -> pd.DataFrame:
    """From a row for each model, cause and term to a column of text for each model."""
    cells: dict[tuple[Hashable, str], dict[str, str]] = {}
    for row in ratios.itertuples():
        text = ratio_with_limits(row.estimate, row.conf_low, row.conf_high)
        cells.setdefault((row.cause, row.term), {})[row.model] = text
        if p_values:
            cells[row.cause, row.term][f"{row.model}, p"] = p_value(row.p_value)
    causes = list(dict.fromkeys(cause for cause, _ in cells))
    keys = sorted(cells, key=lambda key: causes.index(key[0]))
    return pd.DataFrame([{"cause": x[0], "term": x[1], **cells[x]} for x in keys]).fillna("")


class PlottableTable(pd.DataFrame):
    """A DataFrame with footnotes, whose `.plot(ax=None)` draws the figure that belongs with it."""

    _metadata: ClassVar[list[str]] = ["_draw", "_notes"]

    @classmethod
    def of(
        cls, table: pd.DataFrame, draw: Callable[..., "Axes"] | None, notes: Sequence[str] = ()
    ) -> Self:
        """`draw` must pickle: a module's function, or a `partial` of one."""
        result = cls(table)
        result._draw, result._notes = draw, tuple(notes)
        return result

    @property
    def plot(self) -> Callable[..., "Axes"]:
        return self._draw or super().plot

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    def __repr__(self) -> str:
        """Whole, since pandas would hide the middle columns of a wide table."""
        table = self.to_string() if len(self) <= _MOST_ROWS else super().__repr__()
        return "\n".join([table, *text_notes(self.notes)])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + html_notes(self.notes)


def text_notes(notes: Sequence[str]) -> list[str]:
    return ["", *(textwrap.fill(printable(x), WIDTH) for x in notes)] if notes else []


def html_row(tag: str, cells: Sequence[str], styles: Sequence[str]) -> str:
    parts = (
        f'<{tag} style="{style}">{html.escape(cell)}</{tag}>'
        for cell, style in zip(cells, styles, strict=True)
    )
    return f"<tr>{''.join(parts)}</tr>"


def html_notes(notes: Sequence[str]) -> str:
    return "".join(f"<p><small>{html.escape(note)}</small></p>" for note in notes)
