"""A report as text, as JSON, or as one self-contained HTML page."""

import base64
import html
import io
import json
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxcr.display.tables import Display, printable

_TITLE = "Competing-risks report"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
section { margin-top: 2rem; overflow-x: auto; }
section strong { font-size: 1.2rem; }
table { border-collapse: collapse; border-block: 2px solid #333;
        font-variant-numeric: tabular-nums; }
th { border-bottom: 1px solid #333; }
th, td { padding: 0.2rem 0.7rem; }
td { white-space: nowrap; }
small { color: #555; }
img { max-width: 100%; height: auto; }
.warning { background: #fff4e0; border-left: 4px solid #e69f00; padding: 0.5rem 0.8rem; }
"""


class Figure(NamedTuple):
    description: str
    draw: Callable[[Any], Any]  # onto the Axes given
    size: tuple[float, float]


class Section(NamedTuple):
    key: str
    numbers: pd.DataFrame
    display: Display
    figures: Sequence[Figure] = ()


class Document(NamedTuple):
    facts: dict[str, Any]
    warnings: list[str]
    sections: list[Section]

    def text(self) -> str:
        warnings = [textwrap.fill(f"Warning: {printable(x)}", 100) for x in self.warnings]
        head = f"{_TITLE}\n{printable(self.facts['formula'])}\n{self.facts['n']:,} rows"
        return "\n\n".join([head, *warnings, *(x.display.text() for x in self.sections)])

    def json(self) -> str:
        """Numbers keep every digit, and those that are not finite are null."""
        tables = {
            section.key: [
                {
                    name: None if isinstance(x, float) and not math.isfinite(x) else x
                    for name, x in row.items()
                }
                for row in section.numbers.to_dict("records")
            ]
            for section in self.sections
        }
        return json.dumps(
            {**self.facts, "warnings": self.warnings, **tables}, indent=2, default=str
        )

    def html(self) -> str:
        warnings = "".join(f'<p class="warning">{html.escape(x)}</p>' for x in self.warnings)
        sections = "\n".join(
            f"<section>{x.display.html()}{''.join(map(_image, x.figures))}</section>"
            for x in self.sections
        )
        return (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{_TITLE}</title><style>{_STYLE}</style></head>\n<body><h1>{_TITLE}</h1>"
            f"<p><code>{html.escape(self.facts['formula'])}</code>, {self.facts['n']:,} rows</p>"
            f"{warnings}\n{sections}\n</body></html>\n"
        )


def _image(figure: Figure) -> str:
    from matplotlib.figure import Figure as Canvas

    canvas, buffer = Canvas(figure.size, layout="constrained"), io.BytesIO()
    figure.draw(canvas.subplots())
    canvas.savefig(buffer, format="png", dpi=180, metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    text, width = html.escape(figure.description), round(figure.size[0] * 90)
    return f'<img alt="{text}" width="{width}" src="{source}">'
