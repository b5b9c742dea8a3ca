"""Notes as data: a `Note` is a `Kind` and its values, and becomes text only when it is shown.

`sentences.py` has every kind. Code elsewhere may ask for a note's kind, but never reads its text.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from string import Formatter
from typing import TypeAlias

from jaxcr.data.types import Label
from jaxcr.display.glossary import Glossary, is_unnamed
from jaxcr.messages import listing, plural

Value: TypeAlias = Label | Sequence[Label] | Mapping[Label, Label]


@dataclass(frozen=True)
class Kind:
    """One thing that a note can say. Call it with the values that its text names to get a note.

    The text is a format string, whose fields may also be written:

    | field | gives |
    |---|---|
    | `{x:?so|otherwise}` | one text or the other, as x is true or not |
    | `{x:#row}` | "1 row" or "1,200 rows" |
    | `{x:join}`, `{x:list}` | a list's items with commas; the first ten, in quotes |
    | `{x:causes}` | a list of causes with commas, in the reader's words |
    | `{x:of each cause}` | a dict as " of death: 860; progression: 115" |
    | `{x:terms}` | a formula's right side, in the reader's words |
    """

    text: str
    in_table: str | None = None  # as a paper's footnote, if that differs. "" leaves it out
    in_bootstrap: str | None = None  # likewise, under a bootstrap's limits
    is_of_errors: bool = False  # these count as one kind, and go when other errors replace them
    is_caution: bool = False  # whether it also bears on what `derive` makes of the result
    adds_up: bool = False  # whether a later one leaves the earlier ones standing
    runs_on: bool = False  # whether it continues the paragraph of the note before it

    def __call__(self, **values: Value) -> "Note":
        note = Note(self, values)
        str(note)  # a missing value must fail here, and not when a result is printed
        return note


@dataclass(frozen=True)
class Note:
    """Something that the reader of a result must know."""

    kind: Kind
    values: Mapping[str, Value]

    def __str__(self) -> str:
        return _filled(self.kind.text, self.values, Glossary())

    def replaces(self, earlier: "Note") -> bool:
        own, other = self.kind, earlier.kind
        return (own == other and not own.adds_up) or (own.is_of_errors and other.is_of_errors)


Notes: TypeAlias = tuple[Note, ...]
_PLAIN = Kind("{text}", adds_up=True)


def added(earlier: Iterable[Note | str], *later: Note) -> Notes:
    """All these notes once, less the earlier ones that a later one replaces.

    A string is a plain sentence, such as a model from outside the package may carry.
    """
    notes = [_PLAIN(text=x) if isinstance(x, str) else x for x in earlier]
    notes = [*(x for x in notes if not any(y.replaces(x) for y in later)), *later]
    return tuple(x for place, x in enumerate(notes) if x not in notes[:place])


def worded(
    notes: Iterable[Note | str], glossary: Glossary | None = None, is_bootstrap: bool = False
) -> list[str]:
    """The notes' paragraphs. With a glossary they are a paper's footnotes, in its words."""
    paragraphs: list[str] = []
    for note in added(notes):
        kind, text = note.kind, note.kind.text
        if glossary is not None and kind.in_table is not None:
            text = kind.in_table
        if is_bootstrap and (kind.is_of_errors or kind.in_bootstrap is not None):
            text = kind.in_bootstrap or ""
        if text := _filled(text, note.values, glossary or Glossary()):
            text = glossary.dated(text) if glossary else text
            paragraphs.append(f"{paragraphs.pop()} {text}" if kind.runs_on and paragraphs else text)
    return paragraphs


def _filled(text: str, values: Mapping[str, Value], glossary: Glossary) -> str:
    parts = []
    for words, name, form, _ in Formatter().parse(text):
        parts.append(words)
        match form or "", values[name] if name else "":
            case form, value if form.startswith("?"):
                so, _, otherwise = form[1:].partition("|")
                parts.append(_filled(so if value else otherwise, values, glossary))
            case form, int(count) if form.startswith("#"):
                parts.append(plural(count, form[1:]))
            case "join", [*items]:
                parts.append(", ".join(map(str, items)))
            case "list", [*items]:
                parts.append(listing(items))
            case "causes", [*items]:
                parts.append(", ".join(glossary.outcome(str(x)) for x in items))
            case "of each cause", {**each}:
                parts.append(_of_each_cause(each, glossary))
            case "terms", right:
                parts.append(glossary.variable(f"({right})")[1:-1])
            case form, value:
                parts.append(format(value, form))
    return "".join(parts)


def _of_each_cause(values: Mapping[Label, Label], glossary: Glossary) -> str:
    texts = {k: f"{x:,}" if isinstance(x, int) else x for k, x in values.items()}
    if len(texts) == 1 and is_unnamed(glossary.value("cause", cause := next(iter(texts)))):
        return f": {texts[cause]}"
    return " of " + "; ".join(f"{glossary.outcome(str(k))}: {x}" for k, x in texts.items())
