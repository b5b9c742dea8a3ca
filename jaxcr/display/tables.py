"""Plain tables as text and as HTML."""

import html
import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcr.display import numbers
from jaxcr.display.encodings import encodable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60
_ROWS_AT_EACH_END = 10
WIDTH = 100
_NAMING_COLUMNS = ("row", "group", "cause", "state", "term")  # flush left, even if numbers
_EXACT_COLUMNS = ("time", "q", "threshold")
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
        header, *body = ([*map(encodable, x)] for x in (header, *body))
        widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]

        def line(cells: list[str]) -> str:
            columns = zip(cells, widths, right, strict=True)
            return "  ".join(x.rjust(w) if r else x.ljust(w) for x, w, r in columns).rstrip()

        notes = text_notes(self._all_notes())
        return "\n".join([encodable(self.title), "", *map(line, [header, *body]), *notes])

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
        if "fixed" in table and table["fixed"].dtype == bool:
            table = _with_fixed_in_words(table)
        header = [printable(name) for name in table.columns]
        columns = [_column(values, str(name)) for name, values in table.items()]
        body = [list(row) for row in zip(*columns, strict=True)]
        if self.n_rows > len(body):
            body.insert(_ROWS_AT_EACH_END, ["…"] * len(header))
        right = [x.dtype.kind in "iuf" and name not in _NAMING_COLUMNS for name, x in table.items()]
        return header, body, right


def _with_fixed_in_words(table: pd.DataFrame) -> pd.DataFrame:
    """A coefficient that was fixed says so in place of its error, and has nothing after that."""
    table, is_fixed = table.drop(columns="fixed"), table["fixed"]
    for name in table.columns[table.columns.get_loc("std_error") :]:
        texts = pd.Series("fixed" if name == "std_error" else "", table.index, object)
        texts[~is_fixed] = _column(table[name][~is_fixed], name)
        table[name] = texts.str.rjust(max(len(name), texts.str.len().max()))
    return table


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


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}".replace("nan", "–")


def _column(values: pd.Series, name: str) -> list[str]:
    if name in _NAMING_COLUMNS:
        return [f"{x:.6g}" if isinstance(x, float) else printable(x) for x in values]
    if values.dtype.kind != "f":
        return [printable(x) for x in values]
    floats = values.to_numpy(float, na_value=np.nan)
    if name in _EXACT_COLUMNS:
        return numbers.exact(floats)
    texts = [p_value(x) for x in floats] if name == "p_value" else numbers.column(floats)
    missing = "" if name == "conf_beyond" else "NaN"
    return [missing if np.isnan(x) else text for x, text in zip(floats, texts, strict=True)]


def printable(value: object) -> str:
    """Control characters in a label would break the table, or drive the terminal."""
    return "".join(x if x.isprintable() else " " for x in str(value))


def with_ratios(table: pd.DataFrame, name: str = "hazard ratio") -> pd.DataFrame:
    """A tidy table of log ratios, as it is best read. An intercept is no ratio."""
    is_ratio = table["term"] != "Intercept" if "term" in table else np.ones(len(table), bool)
    with np.errstate(over="ignore"):
        ratios = np.exp(table.loc[is_ratio, numbers.INTERVAL])
    texts = np.full(len(table), "", object)
    texts[is_ratio] = numbers.intervals(ratios, are_ratios=True)
    shown = table.drop(columns=["conf_low", "conf_high"])
    shown.insert(shown.shape[1] - 2, f"{name} (95% CI)", texts)
    return shown


def side_by_side(ratios: pd.DataFrame, p_values: bool = False) -> pd.DataFrame:
    """From a row for each model, cause and term to a column of text for each model."""
    cells: dict[tuple[Hashable, str], dict[str, str]] = {}
    texts = numbers.intervals(ratios, are_ratios=True)
    for row, text in zip(ratios.itertuples(), texts, strict=True):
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
        return "\n".join([encodable(table), *text_notes(self.notes)])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + html_notes(self.notes)


def text_notes(notes: Sequence[str]) -> list[str]:
    return ["", *(textwrap.fill(encodable(printable(x)), WIDTH) for x in notes)] if notes else []


def html_row(tag: str, cells: Sequence[str], styles: Sequence[str]) -> str:
    parts = (
        f'<{tag} style="{style}">{html.escape(cell)}</{tag}>'
        for cell, style in zip(cells, styles, strict=True)
    )
    return f"<tr>{''.join(parts)}</tr>"


def html_notes(notes: Sequence[str]) -> str:
    return "".join(f"<p><small>{html.escape(note)}</small></p>" for note in notes)
