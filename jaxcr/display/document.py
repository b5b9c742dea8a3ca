"""A report as text, as JSON, or as one self-contained HTML page."""

import base64
import html
import io
import itertools
import json
import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import pandas as pd

from jaxcr.display.paper import PaperTable
from jaxcr.display.tables import WIDTH, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLE = "Competing-risks report"
_LETTERS_ACROSS = 104  # what fits on a sheet of A4, beside the rows' names
_MOST_ROWS_UNBROKEN = 25  # a longer table may be printed over two pages
_PIXELS_AN_INCH = 96
_WIDEST_FIGURE = 9.5  # inches: any wider, and its type would print too small
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.25rem; margin: 2.2rem 0 0.5rem; }
p { margin: 0.5em 0; }
figure, details { margin: 1.3em 0; }
figcaption, summary { font-weight: 600; margin-bottom: 0.4em; }
summary { cursor: pointer; }
.table { overflow-x: auto; }
table { font-size: 13px; line-height: 1.3; font-variant-numeric: tabular-nums; width: 100%; }
table:has(th:nth-child(8)) { font-size: 12px; }
table + table { margin-top: 1em; }
th, td + td { padding-inline: 5px !important; }
th { vertical-align: bottom; }
thead th { max-width: 13em; }
td:first-child, tbody th { overflow-wrap: anywhere; min-width: 10em; }
td + td { white-space: nowrap; }
small { color: #555; }
.table p { margin: 0.2em 0; line-height: 1.25; }
img { max-width: 100%; height: auto; }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: 0.5rem 0.8rem; }
@page { margin: 15mm; }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0; }
  table { font-size: 8pt; }
  table:has(th:nth-child(8)) { font-size: 6.5pt; }
  .table { overflow-x: visible; }
  h2, h2 + p, figcaption, summary, tr:has([colspan]) { break-after: avoid; }
  figure, details, p, tr { break-inside: avoid; }
  .long { break-inside: auto; }
  img { max-height: 225mm; object-fit: contain; object-position: left top; }
  summary { list-style: none; }
  details::details-content { content-visibility: visible; }
}
"""


class Table(NamedTuple):
    caption: str
    table: PaperTable
    most_open: int = 40  # with more rows it is folded away


class Figure(NamedTuple):
    caption: str
    draw: Callable[[], "Axes"]
    is_folded: bool = False


Part: TypeAlias = str | Table | Figure


class Section(NamedTuple):
    title: str
    parts: Sequence[Part]
    numbers: Mapping[str, pd.DataFrame]  # by their keys in the JSON


class Document(NamedTuple):
    facts: dict[str, object]
    notes: list[str]  # on the whole analysis
    warnings: list[str]
    sections: list[Section]

    def text(self) -> str:
        shown = [f"{_TITLE}\n{printable(self.facts['formula'])}\n{self.facts['n']:,} rows"]
        paragraphs = [*self.notes, *(f"Warning: {x}" for x in self.warnings)]
        shown += [textwrap.fill(printable(x), WIDTH) for x in paragraphs]
        for title, parts in self._numbered():
            shown.append(f"\n{printable(title)}\n{'=' * len(title)}")
            for part in parts:
                if isinstance(part, Table):
                    shown += [textwrap.fill(printable(part.caption), WIDTH), repr(part.table)]
                elif isinstance(part, str):
                    shown.append(textwrap.fill(printable(part), WIDTH))
        return "\n\n".join(shown)

    def json(self) -> str:
        """Numbers keep every digit, and those that are not finite are null."""
        tables = {
            key: [
                {
                    name: None if isinstance(x, float) and not math.isfinite(x) else x
                    for name, x in row.items()
                }
                for row in table.to_dict("records")
            ]
            for section in self.sections
            for key, table in section.numbers.items()
        }
        words = {"warnings": self.warnings, "notes": self.notes}
        return json.dumps({**self.facts, **words, **tables}, indent=2, default=str)

    def html(self) -> str:
        formula = html.escape(str(self.facts["formula"]))
        body = [f"<h1>{_TITLE}</h1><p><code>{formula}</code>, {self.facts['n']:,} rows</p>"]
        body += map(_html, self.notes)
        body += [f'<p class="warning">{html.escape(x)}</p>' for x in self.warnings]
        for title, parts in self._numbered():
            body += [f"<section><h2>{html.escape(title)}</h2>", *map(_html, parts), "</section>"]
        head = (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{_TITLE}</title><style>{_STYLE}</style></head><body>"
        )
        return "\n".join([head, *body, "</body></html>\n"])

    def _numbered(self) -> Iterator[tuple[str, list[Part]]]:
        counters = {Table: itertools.count(1), Figure: itertools.count(1)}

        def numbered(part: Table | Figure) -> Part:
            kind = type(part)
            return part._replace(caption=f"{kind.__name__} {next(counters[kind])}. {part.caption}")

        for section in self.sections:
            yield section.title, [x if isinstance(x, str) else numbered(x) for x in section.parts]


def _html(part: Part) -> str:
    if isinstance(part, str):
        return f"<p>{html.escape(part)}</p>"
    caption, look = html.escape(part.caption), ""
    if isinstance(part, Figure):
        content, is_folded = _image(part), part.is_folded
    else:
        blocks = [str(x.to_html()) for x in part.table.blocks(_LETTERS_ACROSS)]
        content = f'<div class="table">{"".join(blocks)}</div>'
        rows = len(part.table) * len(blocks)
        is_folded = rows > part.most_open
        if rows > _MOST_ROWS_UNBROKEN:
            look = ' class="long"'
    if is_folded:
        return f"<details{look}><summary>{caption}</summary>{content}</details>"
    return f"<figure{look}><figcaption>{caption}</figcaption>{content}</figure>"


def _image(figure: Figure) -> str:
    from matplotlib import pyplot

    canvas, buffer = figure.draw().figure.figure, io.BytesIO()
    width, height = canvas.get_size_inches()
    if width > _WIDEST_FIGURE:
        canvas.set_size_inches(width := _WIDEST_FIGURE, height)
    canvas.savefig(buffer, format="png", dpi=180, metadata={"Software": None})
    pyplot.close(canvas)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    text = html.escape(figure.caption)
    return f'<img alt="{text}" width="{round(width * _PIXELS_AN_INCH)}" src="{source}">'
