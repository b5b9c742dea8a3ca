"""`labels=`: the words that a figure or a table shows for the names in the data."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxcr.data.formulas.parsing import categorized
from jaxcr.data.types import Label
from jaxcr.display.tables import printable

Labels: TypeAlias = Mapping[Label, str] | None
"""Readable words for columns, levels, terms, causes, states, models, measures and time."""

TREAT_ALL = "Treat all"  # the model that net benefit adds
OUTSIDE_BRACKETS = r":(?! |[^\[(]*[\])])"
_IN_DAYS = " (days)"  # how an outcome names a time that came from dates
_ARROW = " → "
# Labels that are numbers in their own right, and that no words replace.
_NUMERIC = ("time", "q", "threshold")
# The labels whose values are jaxcr's own words, and the English for those.
_OURS = ("measure", "kind", "parameter")
_ENGLISH = {
    "brier": "Brier score",
    "ipa": "IPA",
    "auc": "AUC",
    "observed_expected": "Observed / expected",
    "intercept": "Calibration intercept",
    "slope": "Calibration slope",
    "ici": "ICI",
    "nnt": "Number needed to treat",
    "nnh": "Number needed to harm",
    "cause_specific": "Cause-specific",
}
# Names that jaxcr gives among a user's own, and the English for those.
_STAND_INS = {
    ("model", "model"): "Model",
    ("cause", "any"): "Any cause",
    ("cause", "all"): "All causes",
}


class Glossary:
    """A caller's `labels`, for one result. A name that has no label is shown as it is.

    `columns` names the data's column behind a result's label, as in `{"group": "sex"}`.
    """

    def __init__(self, labels: Labels = None, columns: Mapping[str, str] | None = None) -> None:
        words = {} if labels is None else labels
        if not isinstance(words, Mapping) or not all(isinstance(x, str) for x in words.values()):
            raise ValueError(
                'labels must be a dict of text, such as {"age": "Age, years", "sex[T.M]": "Male"}.'
            )
        self.words = {key: printable(x) for key, x in words.items()}
        self._columns = columns or {}

    def name(self, name: str) -> str:
        """Of a column, or of a label such as `group`."""
        if name not in self._columns:
            return self._first(name) or printable(name)
        return self._first(self._columns[name], name) or self.variable(self._columns[name])

    def title(self, title: str) -> str:
        """Of a quantity. Its label serves whatever time it runs from."""
        stem, joint, start = title.partition(" from time ")
        return self._first(title) or self.dated(self.name(stem) + joint + start)

    def dated(self, text: str) -> str:
        """Text in which "time 60" has become "60 months", if the unit is known."""
        number = r"\btime (\d+(?:\.\d+)?(?:e[+-]\d+)?)"
        return re.sub(number, lambda x: self.when(float(x[1])), text) if self.unit else text

    @property
    def time(self) -> str:
        """The title of a time axis."""
        column = self._columns.get("time", "time")
        if given := self._first(column, column.removesuffix(_IN_DAYS), "time"):
            return given
        if "time_unit" in self.words:
            return f"Time ({self.unit})"
        return printable(re.sub(r"^time\b", "Time", column))

    @property
    def unit(self) -> str:
        """Of time, or "" if it is not known."""
        is_in_days = self._columns.get("time", "").endswith(_IN_DAYS)
        return self.words.get("time_unit", "days" * is_in_days)

    def time_notes(self) -> list[str]:
        """A footnote on the unit of time, if anything is known of it."""
        column = self._columns.get("time", "time")
        if self.unit:
            return [f"Times are in {self.unit}."]
        if given := self._first(column, "time"):
            return [f"Time: {given}."]
        return [] if column == "time" else [f"Times are in the unit of the column {column}."]

    def when(self, time: Label) -> str:
        """To follow "at" or "by": "60 months", or "time 60" if the unit is not known."""
        if not isinstance(time, Real):  # a date, or the name of a visit
            return shown(time).removesuffix(" 00:00:00")
        unit = self.unit.removesuffix("s") if time == 1 else self.unit
        return f"{time:,.10g} {unit}" if unit else f"time {time:,.10g}"

    def value(self, name: str, value: Label) -> Label:
        """One value of a result's label, or of a column. Without words for it, the value itself.

        A bare number is the key of a cause or a state. A level that is one needs `"stage[T.1]"`.
        """
        if name in _NUMERIC:
            return value
        if name == "term" and isinstance(value, str):
            return self.term(value)
        stems = (without_c(self._columns.get(name, name)).strip("`"), name)
        keys: list[Label] = [f"{stem}[T.{x}]" for stem in stems for x in (value, shown(value))]
        if isinstance(value, str) or name in ("cause", "state", "model"):
            keys.append(value)
        if given := self._first(*keys):
            return given
        if name in _OURS and isinstance(value, str):
            return _ENGLISH.get(value, value.replace("_", " ").capitalize())
        if name == "cause" and isinstance(value, str) and _ARROW in value:
            return self.outcome(value)
        if name == "group" and isinstance(value, str) and self.words:
            return self._composed_group(value)
        return value

    def outcome(self, text: str) -> str:
        """A cause, a state or a transition that is written out, so that "1" is the cause 1."""
        by_text = {f"{x}{key}": said for key, said in self.words.items() for x in ("", "cause ")}
        return by_text.get(text) or _ARROW.join(by_text.get(x, x) for x in text.split(_ARROW))

    def _composed_group(self, group: str) -> str:
        """A group of several columns, "sex=F, arm=1", or of separable effects, part by part."""
        column = self._columns.get("group", "")
        names = list(dict.fromkeys(x.strip(" `") for x in re.split(r"[+*:]", column)))
        levels = re.fullmatch(", ".join(f"{re.escape(x)}=(.*)" for x in names), group)
        if levels and len(names) > 1:
            return self.pattern(dict(zip(names, levels.groups(), strict=True)))
        if parts := re.fullmatch(r"(.+?) on (.+) and (.+?) on (.+)", group):
            first, second = (self.level(column, x) for x in parts.group(1, 3))
            own, other = map(self.outcome, parts.group(2, 4))
            return f"{first} on {own} and {second} on {other}"
        return group

    def text(self, name: str, value: Label) -> str:
        """The same, to stand alone: text speaks for itself, and a number needs its name."""
        found = self.value(name, value)
        if name == "cause" and is_unnamed(found):
            return cause_name(found)
        if isinstance(found, str):
            return _STAND_INS.get((name, found)) or printable(found)
        if name in self._columns:
            return f"{self.name(name)} = {shown(found)}"
        return f"{self._first(name) or name.capitalize()} {shown(found)}"

    def pattern(self, covariates: Mapping[str, Label]) -> str:
        """Such as "age = 70, sex = F"."""
        return ", ".join(
            f"{self.variable(name)} = {shown(self.level(name, x), 5)}"
            for name, x in covariates.items()
        )

    def relabel(self, table: pd.DataFrame, *names: str) -> pd.DataFrame:
        """A table with words in the columns named, or else in all before `estimate`."""
        changed = {}
        for name in names or table.columns[: table.columns.get_loc("estimate")]:
            if name in _NUMERIC or name not in table:
                continue
            codes, values = pd.factorize(table[name], use_na_sentinel=False)
            found = pd.Index([self.value(name, x) for x in values], object, tupleize_cols=False)
            if not found.is_unique and self.words:
                raise ValueError(
                    f"labels gives two values of {name} one name, "
                    f"{found[found.duplicated()][0]!r}. Make them differ."
                )
            changed[name] = pd.Series(found.take(codes), table.index, object)
        return table.assign(**changed)

    def spell_out(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with `text` for each label before `estimate`, but for times and the like."""
        names = [x for x in table.columns[: table.columns.get_loc("estimate")] if x not in _NUMERIC]
        self.relabel(table, *names)  # for its check
        texts = {name: {x: self.text(name, x) for x in table[name].unique()} for name in names}
        return table.assign(**{name: [x[v] for v in table[name]] for name, x in texts.items()})

    def variable(self, expression: str) -> str:
        """One factor of a term. A column's label also replaces it inside a function call."""
        name = without_c(expression)
        return self._first(expression, name, name.strip("`")) or printable(
            re.sub(r"\w+\b(?![(=])", lambda x: self.words.get(x[0], x[0]), name)
        )

    def level(self, term: str, level: Label, coefficient: str = "") -> Label:
        """A level of a factor, which its coefficient's name labels too."""
        stem = without_c(term).strip("`")
        keys = [coefficient, f"{stem}[T.{level}]", f"{stem}[T.{shown(level)}]"]
        return self._first(*keys, *([level] if isinstance(level, str) else [])) or level

    def term(self, name: str) -> str:
        """A coefficient or a term, on one line: `C(stage)[T.II]:age` is "stage: II × age"."""
        if name in self.words or name == "GLOBAL":
            return self.words.get(name, "All terms")
        parts = []
        for piece in re.split(OUTSIDE_BRACKETS, name):
            inner = re.fullmatch(r"(.*?)\[T\.(.*)\](.*)|(.*)\[([^\[\]]*)\]", piece)
            if inner is None:
                parts.append(self.variable(piece))
                continue
            stem, level = inner[1] or inner[4] or "", inner[2] or inner[5] or ""
            is_basis = inner[1] is None and without_c(stem).endswith(")") and level.isdigit()
            said = f"basis {level}" if is_basis else self.level(stem, level, piece)
            parts.append(f"{self.variable(stem)}: {said}{inner[3] or ''}")
        return printable(re.sub(r" × (?=\([^()]*[\])]$)", ", time ", " × ".join(parts)))

    def _first(self, *keys: Label) -> str | None:
        return next((self.words[key] for key in keys if key in self.words), None)


def is_unnamed(cause: Label) -> bool:
    """Whether a cause is just the True of an outcome such as `Surv(time, status == 1)`."""
    return isinstance(cause, bool | np.bool_) and bool(cause)


def cause_name(cause: Label) -> str:
    """Text speaks for itself, and a number does not."""
    if is_unnamed(cause):
        return "Event"
    return printable(cause) if isinstance(cause, str) else f"Cause {cause}"


def shown(value: Label, digits: int = 10) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(value)


def without_c(expression: str) -> str:
    """`stage` for `C(stage, ref=1)`."""
    inner = re.fullmatch(r"C\(([^,()]+)(,.*)?\)", expression)
    return categorized(expression) or (inner[1] if inner else expression)
