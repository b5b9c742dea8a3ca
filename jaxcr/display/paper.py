"""A table as a paper sets it: levels under their variable, in text, HTML or LaTeX."""

import html
import itertools
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple, Self, TextIO, TypeAlias

import numpy as np
import pandas as pd

from jaxcr.display.encodings import encodable
from jaxcr.display.glossary import cause_name
from jaxcr.display.tables import WIDTH, PlottableTable, html_notes, html_row, printable, text_notes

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
    "→": r"$\rightarrow$",
    "≈": r"$\approx$",
    "≠": r"$\neq$",
    "µ": r"$\mu$",  # the micro sign
    **{
        x: f"$\\{unicodedata.name(x).split()[-1].lower().replace('lamda', 'lambda')}$"
        for x in "αβγδεζηθικλμνξπρστυφχψω"
    },
    **{x: f"$\\{name}$" for x, name in {"Δ": "Delta", "Λ": "Lambda", "Σ": "Sigma"}.items()},
    **{x: rf"\textsuperscript{{{k}}}" for k, x in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{x: rf"\textsubscript{{{k}}}" for k, x in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "⁻": r"\textsuperscript{$-$}",
}
_LONGEST_WORD = 24
_INDENT = _GAP = "  "


class _PaperLine(NamedTuple):
    kind: Literal["section", "variable", "level"]
    cells: list[str]


class PaperTable(PlottableTable):
    """A DataFrame of text with `variable` and `level`, after any `cause` or `section`."""

    _metadata: ClassVar[list[str]] = [*PlottableTable._metadata, "_title"]
    _title: str = ""

    def with_title(self, title: str) -> Self:
        self._title = printable(title)
        return self

    def __repr__(self) -> str:
        """A table too wide for the page has its headings wrapped, and then goes on below."""
        header, lines = self._lines()
        header = [*map(encodable, header)]
        lines = [_PaperLine(kind, [*map(encodable, cells)]) for kind, cells in lines]
        # A section's name may run on over the empty cells beside it.
        sized = [header, *(x.cells for x in lines if x.kind != "section")]
        name_width, *widths = (max(map(len, column)) for column in zip(*sized, strict=True))
        name_width += len(_INDENT)
        if name_width + sum(widths) + len(_GAP) * len(widths) > WIDTH:
            name_width, widths = min(name_width, WIDTH // 2 + len(_INDENT)), self._narrowest()
            blocks = list(self.blocks(WIDTH - name_width))
            if len(blocks) > 1:
                return "\n\n".join([*self._title_lines(), *map(repr, blocks)])

        def aligned(name: str, cells: Sequence[str]) -> str:
            padded = (x.rjust(width) for x, width in zip(cells, widths, strict=True))
            return _GAP.join([name.ljust(name_width), *padded]).rstrip()

        shown = [f"{x}\n" for x in self._title_lines()]
        shown += [aligned("", cells) for cells in _wrapped_headings(header[1:], widths)]
        for kind, (name, *cells) in lines:
            if kind == "level":
                name = _INDENT + name
            if kind == "section":
                shown.append("")
            elif len(name) > name_width:
                *above, name = textwrap.wrap(name, name_width, subsequent_indent=2 * _INDENT)
                shown += above
            shown.append(aligned(name, cells))
        return "\n".join([*shown, *text_notes(self.notes)])

    def blocks(self, room: int) -> Iterator["PaperTable"]:
        """The table in parts that each fit across a page. The last part has the notes.

        Args:
            room: The number of characters that the columns of figures may take.

        Returns:
            Tables with the same rows.
        """
        widths, start = np.add(self._narrowest(), len(_GAP)), self._first_value
        for count in range(1, max(len(widths), 1) + 1):
            parts = np.array_split(np.arange(len(widths)), count)
            if all(widths[x].sum() <= room for x in parts):
                break
        for part in parts:
            table = self.iloc[:, [*range(start), *(start + part)]]
            yield PaperTable.of(table, None, self.notes if part is parts[-1] else ())

    def _title_lines(self) -> list[str]:
        return [textwrap.fill(encodable(self._title), WIDTH)] if self._title else []

    @property
    def _has_sections(self) -> bool:
        return self.columns[0] in ("cause", "section")

    @property
    def _first_value(self) -> int:
        """The position of the first column after `variable` and `level`."""
        return 3 if self._has_sections else 2

    def _narrowest(self) -> list[int]:
        """The width of each column of values, once its heading is wrapped."""
        return [
            max(
                1,
                *(min(len(x), _LONGEST_WORD) for x in printable(name).split()),
                *(len(printable(x)) for x in cells),
            )
            for name, cells in self.iloc[:, self._first_value :].items()
        ]

    def _repr_html_(self) -> str | None:
        return self.to_html()

    def to_html(self, buf: Target = None, *, caption: str = "", **options: object) -> str | None:
        """The table as HTML that needs no style sheet, and pastes into a word processor.

        Args:
            buf: A path or an open file to write to.
            caption: A title above the table, in place of any that it prints.
            **options: Any keyword of `DataFrame.to_html` gives pandas' own layout instead.

        Returns:
            The HTML, unless it was written to `buf`.
        """
        if options:
            return pd.DataFrame(self).to_html(buf, **options)
        (header, lines), caption = self._lines(), caption or self._title

        def row(tag: str, cells: list[str], first: str = "", every: str = "") -> str:
            sides = [f"text-align:left;{first}", *["text-align:right;"] * (len(cells) - 1)]
            return html_row(tag, cells, [f"padding:2px 8px;{side}{every}" for side in sides])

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
                body.append(row("td", cells, "padding-left:24px;" if kind == "level" else ""))
        parts = [
            '<table style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid">',
            *([f"<caption>{html.escape(caption)}</caption>"] if caption else []),
            f"<thead>{row('th', header, every='border-bottom:1px solid')}</thead>",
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
            caption: A title above the table, as plain text, in place of any that it prints.
            label: The key for `\\ref`.
            **options: Any other keyword of `DataFrame.to_latex` gives pandas' own layout instead.

        Returns:
            The LaTeX, unless it was written to `buf`.
        """
        if options:
            named = {"caption": caption or None, "label": label or None}
            return pd.DataFrame(self).to_latex(buf, **named, **options)
        (header, lines), caption = self._lines(), caption or self._title
        body = []
        for kind, cells in lines:
            if kind == "section":
                row = rf"\multicolumn{{{len(header)}}}{{l}}{{\textbf{{{_latex(cells[0])}}}}}"
            else:
                row = (r"\quad " if kind == "level" else "") + " & ".join(map(_latex, cells))
            body.append(row + r" \\")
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

    def _lines(self) -> tuple[list[str], list[_PaperLine]]:
        """The header and the lines beneath it. Each starts with the cell for the row's name."""
        start = self._first_value
        header, lines = ["", *map(printable, self.columns[start:])], []
        blank = [""] * (len(header) - 1)
        rows = self.itertuples(index=False, name=None)
        sections = itertools.groupby(rows, lambda x: x[0] if self._has_sections else None)
        for cause, section in sections:
            if self._has_sections:
                lines.append(_PaperLine("section", [cause_name(cause), *blank]))
            for variable, block in itertools.groupby(section, lambda x: x[start - 2]):
                for number, row in enumerate(block):
                    level, *cells = map(printable, row[start - 1 :])
                    if not level:
                        lines.append(_PaperLine("variable", [printable(variable), *cells]))
                        continue
                    if number == 0:
                        lines.append(_PaperLine("variable", [printable(variable), *blank]))
                    lines.append(_PaperLine("level", [level, *cells]))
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


def _wrapped_headings(headings: list[str], widths: list[int]) -> list[tuple[str, ...]]:
    """Lines of cells. A heading that takes fewer lines than the others stands at the bottom."""
    wrapped = [textwrap.wrap(x, max(n, 1)) for x, n in zip(headings, widths, strict=True)]
    depth = max(map(len, wrapped), default=0)
    return list(zip(*([""] * (depth - len(x)) + x for x in wrapped), strict=True))


def _latex(text: str) -> str:
    return "".join(_LATEX.get(x, x) for x in text)


def _deliver(text: str, target: Target) -> str | None:
    if target is None:
        return text
    if isinstance(target, str | PathLike):
        Path(target).write_text(text, "utf-8")
    else:
        target.write(text)
    return None
