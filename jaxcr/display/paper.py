"""A table as a paper sets it: levels under their variable, in text, HTML or LaTeX."""

import html
import itertools
import re
import textwrap
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple, Self, TextIO, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.display.tables import WIDTH, Display, PlottableTable, html_notes, printable

Target: TypeAlias = str | PathLike[str] | TextIO | None
_LATEX = {
    **{x: f"\\{x}" for x in "&%$#_{}"},
    **{x: f"${x}$" for x in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # after a row's end it would open an argument
    "*": "{*}",
    "–": "--",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "±": r"$\pm$",
    "∞": r"$\infty$",
}
_LONGEST_WORD = 24


class _Line(NamedTuple):
    kind: Literal["section", "variable", "level"]
    cells: list[str]


class PaperTable(PlottableTable):
    """A DataFrame of text with `variable` and `level`, and `cause` if it has sections."""

    def __repr__(self) -> str:
        """A table too wide for the page has its headings wrapped, and then goes on below."""
        header, lines = self._lines()
        # A section's name may run on over the empty cells beside it.
        sized = [header, *(x.cells for x in lines if x.kind != "section")]
        first, *widths = (max(map(len, column)) for column in zip(*sized, strict=True))
        if first + 2 + sum(widths) + 2 * len(widths) > WIDTH:
            first, widths = min(first, WIDTH // 2), self._narrowest()
            blocks = list(self.blocks(WIDTH - first - 2))
            if len(blocks) > 1:
                return "\n\n".join(map(repr, blocks))
        wrapped = [textwrap.wrap(x, max(n, 1)) for x, n in zip(header[1:], widths, strict=True)]
        upwards = itertools.zip_longest(*(x[::-1] for x in wrapped), fillvalue="")
        shown = []
        for kind, (name, *cells) in [*(("", ["", *x]) for x in [*upwards][::-1]), *lines]:
            name = f"  {name}" if kind == "level" else name
            *above, name = (
                [name]
                if kind == "section" or len(name) <= first + 2
                else textwrap.wrap(name, first + 2, subsequent_indent="    ")
            )
            rest = (x.rjust(width) for x, width in zip(cells, widths, strict=True))
            shown += [
                *[""] * (kind == "section"),
                *above,
                "  ".join([name.ljust(first + 2), *rest]),
            ]
        return "\n".join([*(x.rstrip() for x in shown), *Display.note_lines(self.notes)])

    def blocks(self, room: int) -> Iterator["PaperTable"]:
        """The table in parts that each fit across a page. The last part has the notes.

        Args:
            room: The number of characters that the columns of figures may take.

        Returns:
            Tables with the same rows.
        """
        widths, start = np.add(self._narrowest(), 2), self._first_figure
        for count in range(1, max(len(widths), 1) + 1):
            parts = np.array_split(np.arange(len(widths)), count)
            if all(widths[x].sum() <= room for x in parts):
                break
        for part in parts:
            table = self.iloc[:, [*range(start), *(start + part)]]
            yield PaperTable.of(table, None, self.notes if part is parts[-1] else ())

    @property
    def _first_figure(self) -> int:
        return 2 + (self.columns[0] == "cause")

    def _narrowest(self) -> list[int]:
        """The width of each column of figures, once its heading is wrapped."""
        return [
            max(
                1,
                *(min(len(x), _LONGEST_WORD) for x in printable(name).split()),
                *(len(printable(x)) for x in cells),
            )
            for name, cells in self.iloc[:, self._first_figure :].items()
        ]

    def _repr_html_(self) -> str | None:
        return self.to_html()

    def to_html(self, buf: Target = None, *, caption: str = "", **options: object) -> str | None:
        """The table as HTML that needs no style sheet, and pastes into a word processor.

        Args:
            buf: A path or an open file to write to.
            caption: A title above the table.
            **options: Any keyword of `DataFrame.to_html` gives pandas' own layout instead.

        Returns:
            The HTML, unless it was written to `buf`.
        """
        if options:
            return pd.DataFrame(self).to_html(buf, **options)
        header, lines = self._lines()

        def row(cells: list[str], tag: str, first: str = "", every: str = "") -> str:
            looks = [f"text-align:left;{first}", *["text-align:right;"] * (len(cells) - 1)]
            parts = (
                f'<{tag} style="padding:2px 8px;{look}{every}">{html.escape(x)}</{tag}>'
                for x, look in zip(cells, looks, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>"

        def heading(name: str, tag: str, above: int) -> str:
            look = f"text-align:left;padding:{above}px 8px 2px"
            opening = f'<{tag} colspan="{len(header)}" style="{look}">'
            return f"<tr>{opening}{html.escape(name)}</{tag}></tr>"

        body = []
        for kind, cells in lines:
            if kind == "section":
                body.append(heading(cells[0], "th", 8))
            elif kind == "variable" and not any(cells[1:]):
                body.append(heading(cells[0], "td", 2))
            else:
                body.append(row(cells, "td", "padding-left:24px;" * (kind == "level")))
        parts = [
            '<table style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid">',
            *([f"<caption>{html.escape(caption)}</caption>"] if caption else []),
            f"<thead>{row(header, 'th', every='border-bottom:1px solid')}</thead>",
            "<tbody>",
            *body,
            "</tbody></table>",
            html_notes(self.notes),
        ]
        return _deliver("\n".join(parts) + "\n", buf)

    def to_latex(
        self, buf: Target = None, *, caption: str = "", label: str = "", **options: object
    ) -> str | None:
        """The table as a LaTeX `table`, with the rules of the booktabs package.

        Args:
            buf: A path or an open file to write to.
            caption: A title above the table, as plain text.
            label: The key for `\\ref`.
            **options: Any other keyword of `DataFrame.to_latex` gives pandas' own layout instead.

        Returns:
            The LaTeX, unless it was written to `buf`.
        """
        if options:
            named = {"caption": caption or None, "label": label or None}
            return pd.DataFrame(self).to_latex(buf, **named, **options)
        header, lines = self._lines()
        body = [
            rf"\multicolumn{{{len(header)}}}{{l}}{{\textbf{{{_latex(cells[0])}}}}} \\"
            if kind == "section"
            else r"\quad " * (kind == "level") + " & ".join(map(_latex, cells)) + r" \\"
            for kind, cells in lines
        ]
        parts = [
            r"\begin{table}",
            r"\centering",
            *([rf"\caption{{{_latex(caption)}}}"] if caption else []),
            *([rf"\label{{{label}}}"] if label else []),
            rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
            r"\toprule",
            " & ".join(map(_latex, header)) + r" \\",
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
            *(rf"\par{{\footnotesize {_latex(note)}}}" for note in self.notes),
            r"\end{table}",
        ]
        return _deliver("\n".join(parts) + "\n", buf)

    def _lines(self) -> tuple[list[str], list[_Line]]:
        has_sections = self.columns[0] == "cause"
        start = self._first_figure
        header, lines = ["", *map(printable, self.columns[start:])], []
        blank = [""] * (len(header) - 1)
        rows = self.itertuples(index=False, name=None)
        for cause, section in itertools.groupby(rows, lambda x: x[0] if has_sections else None):
            if has_sections:
                lines.append(_Line("section", [cause_name(cause), *blank]))
            for variable, block in itertools.groupby(section, lambda x: x[start - 2]):
                for number, row in enumerate(block):
                    level, *cells = map(printable, row[start - 1 :])
                    if not level or not number:
                        lines.append(
                            _Line("variable", [printable(variable), *(blank if level else cells)])
                        )
                    if level:
                        lines.append(_Line("level", [level, *cells]))
        return header, lines


class Description(PaperTable):
    """A Table 1 as text, by `variable` and `level`, with a column for each group."""

    _metadata: ClassVar[list[str]] = [*PaperTable._metadata, "_numbers"]

    def with_numbers(self, numbers: pd.DataFrame) -> Self:
        self._numbers = numbers
        return self

    def tidy(self) -> pd.DataFrame:
        """The numbers behind the text, unrounded.

        Returns:
            A DataFrame of `group, variable, level, statistic, value`.
        """
        return self._numbers.copy()


def cause_name(cause: object) -> str:
    """Text speaks for itself, and a number does not."""
    return printable(cause) if isinstance(cause, str) else f"Cause {cause}"


def _latex(text: str) -> str:
    return re.sub(".", lambda x: _LATEX.get(x[0], x[0]), text)


def _deliver(text: str, target: Target) -> str | None:
    if target is None:
        return text
    if isinstance(target, str | PathLike):
        Path(target).write_text(text, "utf-8")
    else:
        target.write(text)
    return None
