"""A table as a paper sets it: levels under their variable, in text, HTML or LaTeX."""

import html
import itertools
import re
from os import PathLike
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple, Self, TextIO, TypeAlias

import pandas as pd

from jaxcr.display.tables import Display, PlottableTable, html_notes, printable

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


class _Line(NamedTuple):
    kind: Literal["section", "variable", "level"]
    cells: list[str]


class PaperTable(PlottableTable):
    """A DataFrame of text with `variable` and `level`, and `cause` if it has sections."""

    def __repr__(self) -> str:
        header, lines = self._lines()
        # A section's name may run on over the empty cells beside it.
        sized = [header, *(x.cells for x in lines if x.kind != "section")]
        first, *widths = (max(map(len, column)) for column in zip(*sized, strict=True))
        shown = []
        for kind, (name, *cells) in [_Line("variable", header), *lines]:
            name = f"  {name}" if kind == "level" else name
            rest = (x.rjust(width) for x, width in zip(cells, widths, strict=True))
            shown += [""] * (kind == "section") + ["  ".join([name.ljust(first + 2), *rest])]
        return "\n".join([*(x.rstrip() for x in shown), *Display.note_lines(self.notes)])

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

        body = [
            f'<tr><th colspan="{len(header)}" style="text-align:left;padding:8px 8px 2px">'
            f"{html.escape(cells[0])}</th></tr>"
            if kind == "section"
            else row(cells, "td", "padding-left:24px;" * (kind == "level"))
            for kind, cells in lines
        ]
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
        start = 2 + has_sections
        header, lines = ["", *map(printable, self.columns[start:])], []
        blank = [""] * (len(header) - 1)
        rows = self.itertuples(index=False, name=None)
        for cause, section in itertools.groupby(rows, lambda x: x[0] if has_sections else None):
            if has_sections:
                name = cause if isinstance(cause, str) else f"Cause {cause}"
                lines.append(_Line("section", [printable(name), *blank]))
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
