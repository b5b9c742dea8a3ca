"""How rows of results are set out as a `PaperTable`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from jaxcr.data.types import Label
from jaxcr.display import numbers, sentences
from jaxcr.display.glossary import Glossary, Labels
from jaxcr.display.notes import Note
from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import Displayed, PlottableTable, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ONE_NAME = "labels gives two terms, or two causes, one name. Make them differ."
_LABELS = ("model", "cause", "state", "group", "from", "parameter", "term", "time")
_MOST_ACROSS = 6
_OUTERMOST = ("cause", "state")
_SUMS = {"events": "Events", "person_time": "Person-time"}  # which a table gives before a rate
_FINE = ("estimate", "std_error", "least_propensity")  # two decimals would be too few
_HEADINGS = {"df": "df", "df_denominator": "Denominator df", "std_error": "Standard error"}


def nested(names: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    """Rows under their headings. The columns of `names` are text, and run from the outermost.

    Rows that have the same names become one, so each may fill only some of the cells.
    """
    parts = [names[x].tolist() for x in names] or [[""] * len(cells)]
    if len(parts) > 3:
        parts[2:] = [[", ".join(row) for row in zip(*parts[2:], strict=True)]]
    parts += [[""] * len(cells)] * (len(parts) == 1)
    keys = ["section", "variable", "level"][-len(parts) :]
    table = cells.reset_index(drop=True).assign(**dict(zip(keys, parts, strict=True)))
    table = table.groupby(keys, sort=False).first().reset_index()
    ranks = [table.groupby(keys[:k], sort=False).ngroup() for k in range(len(keys), 0, -1)]
    return (
        table.iloc[np.lexsort(ranks)].reset_index(drop=True).astype(object).fillna("").astype(str)
    )


def shows_times(table: pd.DataFrame) -> bool:
    """Whether a tidy table has times among its labels, or quantiles of time as its estimates."""
    return "time" in table or "q" in table


def by_label(table: pd.DataFrame, texts: list[str], glossary: Glossary) -> pd.DataFrame:
    """One label runs across the page if it has few values, and the others nest down it.

    `table` is tidy, with words for its labels, and `texts` has each row's cell.
    """
    names = with_percentages(table.iloc[:, : table.columns.get_loc("estimate")])
    if "time" in names:
        names["time"] = [f"At {glossary.when(x)}" for x in names["time"]]
    if "group" in names and set(names["group"]) == {"all"}:
        names = names.drop(columns="group")

    sizes = names.nunique()
    candidates = [x for x in ("model", "time", "q") if x in names and sizes[x] <= _MOST_ACROSS]
    candidates.sort(key=lambda x: x == "model" and sizes[x] == 1 and sizes.get("time", 1) > 1)
    across = names.pop(candidates[0]) if candidates else pd.Series("Estimate", names.index)
    first = _OUTERMOST if not {"measure", "threshold"} & set(names) else ("model", "time")
    names = names[sorted(names, key=lambda x: x not in first)]
    if "row" in names and names.shape[1] > 1 and sizes["row"] == 1:
        names = names.drop(columns="row")
    # A time that was asked for twice must not hide a row.
    repeat = names.assign(_across=across).groupby([*names, "_across"]).cumcount()
    across = across.where(repeat == 0, across + " (" + (repeat + 1).astype(str) + ")")

    has_tests, cells = "p_value" in table and table["p_value"].notna().any(), {}
    for name, heading in _SUMS.items():
        if name in table:
            decimals = table[name].dtype.kind == "f"
            cells[heading] = table[name].map(f"{{:,.{decimals:d}f}}".format)
    for heading in across.unique():
        cells[heading] = pd.Series(texts, names.index, object).where(across == heading)
        if has_tests:
            name = "p" if across.nunique() == 1 else f"{heading}, p"
            cells[name] = table["p_value"].map(p_value).where(across == heading)
    return nested(names, pd.DataFrame(cells))


def with_percentages(table: pd.DataFrame) -> pd.DataFrame:
    """A table with text for its quantiles or thresholds."""
    prefixes = {"q": "", "threshold": "Threshold "}
    return table.assign(
        **{k: [f"{x}{100 * v:.10g}%" for v in table[k]] for k, x in prefixes.items() if k in table}
    )


def with_sections(lines: pd.DataFrame, glossary: Glossary) -> pd.DataFrame:
    """A fit's lines with words for their `cause`. Each `parameter` of one gets its own section."""
    if "parameter" not in lines:
        return glossary.relabel(lines, "cause")
    words = ([glossary.text(name, x) for x in lines[name]] for name in ("cause", "parameter"))
    return lines.assign(cause=[": ".join(x) for x in zip(*words, strict=True)])


def by_model(
    lines: pd.DataFrame, p_values: bool, *, are_ratios: bool = True, digits: int | None = None
) -> pd.DataFrame:
    """Fits' terms under their cause and variable, with a column for each `model`.

    `lines` also has `is_reference` and `is_curve`, and the text of `n` and `events`.
    """
    keys = ["cause", "variable", "level"]
    if lines.duplicated(["model", *keys]).any():
        raise ValueError(ONE_NAME)
    # Fits of different rows each need their own numbers.
    is_shared = lines.groupby(keys, sort=False)[["n", "events"]].nunique().max().max() == 1
    lines = lines.assign(text=np.where(lines["is_curve"], "Curve", "Reference").astype(object))
    has_value = ~(lines["is_curve"] | lines["is_reference"])
    if has_value.any():
        texts = numbers.intervals(lines[has_value], are_ratios=are_ratios, digits=digits)
        lines.loc[has_value, "text"] = texts
    cells: dict[tuple[Label, ...], dict[str, str]] = {}
    for row in lines.itertuples():
        own = cells.setdefault((row.cause, row.variable, row.level), {})
        prefix = "" if is_shared else f"{row.model}, "
        own |= {f"{prefix}n": row.n, f"{prefix}events": row.events, row.model: row.text}
        if p_values:
            own[f"{row.model}, p"] = "" if row.is_reference else p_value(row.p_value)
    order: dict[tuple[Label, ...], int] = {}
    for key in cells:
        for part in (key[:1], key[:2]):
            order.setdefault(part, len(order))
    ordered = sorted(cells, key=lambda key: (order[key[:1]], order[key[:2]]))
    table = pd.DataFrame([dict(zip(keys, x, strict=True)) | cells[x] for x in ordered]).fillna("")
    return table.drop(columns=[x for x in table.columns[len(keys) :] if (table[x] == "").all()])


def term_notes(lines: pd.DataFrame, p_values: bool, said: Sequence[Sequence[Note]]) -> list[str]:
    """What a reader of `by_model` must know of interactions and splines.

    `said` has each model's notes, which may already say at what numbers its own ratios hold.
    """
    notes = []
    if lines["variable"].str.contains(" × ").any():
        kinds = (sentences.INTERACTION, sentences.NO_ZERO)
        is_said = all(any(x.kind in kinds for x in own) for own in said)
        notes.append(
            "A variable's own ratios hold where those it interacts with are at their reference "
            f"level{'' if is_said else ', or 0'}."
        )
    if lines["is_curve"].any():
        joint = " Its p-value tests all its coefficients at once." * p_values
        notes.append(f"A curve has no single ratio.{joint}")
    return notes


class ResultTable(PlottableTable):
    """A DataFrame of tests, of balance or of numbers at risk, which can be set for a paper."""

    _metadata: ClassVar[list[str]] = [*PlottableTable._metadata, "_title", "_sources"]

    @classmethod
    def titled(
        cls,
        table: pd.DataFrame,
        title: str,
        draw: Callable[..., "Axes"] | None = None,
        notes: Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
    ) -> Self:
        result = cls.of(table, draw, notes)
        result._title, result._sources = title, columns
        return result

    def table(self, labels: Labels = None, digits: int | None = None) -> PaperTable:
        """The table as a paper sets it.

        Args:
            labels: Readable words for names in the data, as in `Estimates.table`.
            digits: The decimals of all but counts and p-values. By default, 2 for most.

        Returns:
            A DataFrame of text, with `.to_html()` and `.to_latex()`.

        Examples:
            >>> import jaxcr
            >>> tests = jaxcr.gray_test("Surv(time, event) ~ sex", jaxcr.datasets.mgus2())
            >>> tests.table({"death": "Death"}).iloc[0].tolist()
            ['Death', '', '11.65', '1', '0.0006']
        """
        numbers.check_digits(digits)
        glossary, names, cells = Glossary(labels, self._sources), {}, {}
        own = self.reset_index(drop=not any(self.index.names))
        glossary.relabel(own, *_LABELS)  # for its check
        for name, values in own.items():
            if name == "time":
                names[name] = [f"At {glossary.when(x)}" for x in values]
            elif name in _LABELS:
                names[name] = [
                    glossary.text("state" if name == "from" else name, x) for x in values
                ]
            elif name == "p_value":
                cells["p"] = [p_value(x) for x in values]
            elif values.dtype.kind == "f":
                decimals = (4 if name in _FINE else 2) if digits is None else digits
                cells[self._heading(name, glossary)] = [numbers.number(x, decimals) for x in values]
            else:
                shown = [f"{x:,}" if values.dtype.kind in "iu" else str(x) for x in values]
                cells[self._heading(name, glossary)] = shown
        rows = pd.DataFrame(names)
        if "group" in rows and set(own["group"]) == {"all"}:
            rows = rows.drop(columns="group")
        table = PaperTable.of(nested(rows, pd.DataFrame(cells)), None, self.notes)
        return table.with_title(glossary.title(self._title))

    def _heading(self, name: str, glossary: Glossary) -> str:
        if self.columns.name == "to" and name != "censored":
            return f"To {glossary.text('state', name)}"
        if name.startswith("events_"):
            return f"Events: {glossary.outcome(name.removeprefix('events_'))}"
        if name == "statistic":
            return "F" if "df_denominator" in self else "χ²"
        return glossary.words.get(name) or _HEADINGS.get(name, name.replace("_", " ").capitalize())


class Summarised(Displayed):
    """A result without estimates, whose table for a paper is the one that it prints."""

    def table(self, labels: Labels = None, digits: int | None = None) -> PaperTable:
        """The printed table, as a paper sets it.

        Args:
            labels: Readable words for names in the data, as in `Estimates.table`.
            digits: The decimals of all but counts.

        Returns:
            A DataFrame of text, with `.to_html()` and `.to_latex()`.
        """
        shown = self._display()
        table = ResultTable.titled(shown.table, shown.title, None, shown.notes, self._sources)
        return table.table(labels, digits)

    @property
    def _sources(self) -> Mapping[str, str]:
        """The data's columns behind the table's labels."""
        return {}
