"""Read the numbers back out of a printout, a paper's table and a figure, as a reader would.

Each reader gives `Shown` records, and shares no layout code with the package.
"""

import html
import re
from typing import NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex

INTERVAL = ("estimate", "conf_low", "conf_high")
_NUMBER = r"[−-]?(?:\d+\.?\d*(?:e[+−-]\d+)?|∞|inf)|–|NaN"
_CELL = re.compile(rf"({_NUMBER})(?: \(({_NUMBER}), ({_NUMBER})\)(?: and \(.*\))?)?")


class Shown(NamedTuple):
    """Some of an estimate and its limits, with the words that a reader finds beside them."""

    words: str
    values: dict[str, float]
    tolerances: dict[str, float]


def _written(words, texts):
    """A number that is written out is good to half of its last digit."""
    values, tolerances = {}, {}
    for name, text in texts.items():
        text = text.replace("−", "-").replace("∞", "inf").replace("–", "nan")
        digits, _, exponent = text.partition("e")
        values[name] = float(text)
        tolerances[name] = 0.5001 * 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    return Shown(words, values, tolerances)


def _cell(words, text):
    found = _CELL.fullmatch(text).groups()
    return _written(words, {k: x for k, x in zip(INTERVAL, found, strict=True) if x})


def _drawn(words, **values):
    return Shown(words, values, {k: 1e-9 * (1 + abs(np.nan_to_num(x))) for k, x in values.items()})


def html_rows(text):
    rows = re.findall(r"<tr>(.*?)</tr>", text)
    return [[html.unescape(x) for x in re.findall(r"<t[dh][^>]*>(.*?)</t", row)] for row in rows]


def printed(result):
    """The rows of `str`, which must be those of the notebook's HTML too."""
    header, *rows = html_rows(result._repr_html_())
    lines = [x.split() for x in str(result).splitlines()]
    for row in rows:
        assert " ".join(row).split() in lines
        if row[0] == "…":
            continue
        cells = dict(zip(header, row, strict=True))
        labels = {k: cells[k] for k in header[: header.index("estimate")]}
        yield labels, _written("", {k: cells[k] for k in INTERVAL if k in cells})
        for name, text in cells.items():
            if name.endswith("(95% CI)") and text:
                yield labels, _cell("ratio", text)


def tabled(table):
    """The cells of a paper's table, which each of its exports must have in the same places."""
    start = table.columns.get_loc("level") + 1
    body = [list(x) for x in table.iloc[:, start:].to_numpy() if any(x)]
    assert [x[1:] for x in html_rows(table.to_html())[1:] if any(x[1:])] == body
    latex = table.to_latex().partition(r"\midrule")[2].replace("$-$", "−").replace("--", "–")
    latex = latex.replace(r"$\infty$", "∞").replace("$<$", "<")
    rows = [x.removesuffix(r" \\").split(" & ")[1:] for x in latex.splitlines()]
    assert [x for x in rows if any(x)] == body
    text = str(table)
    assert all(cell in text for row in body for cell in row)
    for name, cells in table.iloc[:, start:].items():
        if name in ("n", "Events", "Person-time", "p", "Selected, %") or name.endswith(", p"):
            continue
        for row, text in zip(table.iloc[:, :start].itertuples(index=False), cells, strict=True):
            if text not in ("", "Reference", "Curve"):
                beside = [x if isinstance(x, str) else f"Cause {x}" for x in row]
                yield _cell(" | ".join([*beside, name]), text)


def _legend(figure):
    """The words for each colour."""
    legend = figure.axes[0].get_legend()
    pairs = zip(legend.legend_handles, legend.get_texts(), strict=True) if legend else ()
    title = legend.get_title().get_text() if legend else ""
    return {
        to_hex(x.get_color()): f"{text.get_text()} | {title} {text.get_text()}"
        f" | {title} = {text.get_text()}"
        for x, text in pairs
    }


def data_lines(ax):
    """Those that hold estimates, and not a guide or the arrow at the end of an interval."""
    is_data = (x.get_transform().contains_branch(ax.transData) for x in ax.lines)
    lines = [x for x, kept in zip(ax.lines, is_data, strict=True) if kept]
    return [x for x in lines if x.get_marker() not in "<>" and x.get_mfc() != "white"]


def _limits(collection):
    """The (place, low, high) of each bar, or of each corner of a band."""
    if isinstance(collection, LineCollection):
        return [(x[0, 0], *x[:, 1]) for x in collection.get_segments() if len(x) == 2]
    corners = np.vstack([np.zeros((0, 2)), *(x.vertices for x in collection.get_paths())])
    return [(x, y, y) for x, y in np.unique(corners, axis=0)]


def over_time(figure):
    """Each point or vertex of a line, and then the limits round them."""
    legend, points, limits = _legend(figure), [], []
    for ax in figure.axes:
        for line in data_lines(ax):
            words = f"{ax.get_title('left')} | {legend.get(to_hex(line.get_color()), '')}"
            points += [
                _drawn(f"{words} | time {x:,.10g}", estimate=y) for x, y in line.get_xydata()
            ]
        for each in ax.collections:
            is_bar = isinstance(each, LineCollection)
            colour = to_hex((each.get_edgecolor() if is_bar else each.get_facecolor())[0])
            words = f"{ax.get_title('left')} | {legend.get(colour, '')}"
            for x, low, high in _limits(each):
                ends = {"conf_low": low, "conf_high": high} if is_bar else {"corner": low}
                limits.append(_drawn(f"{words} | time {x:,.10g}", **ends))
    return points, limits


def forest(figure):
    """Each point, and the figures that are written at its height."""
    legend, first = _legend(figure), figure.axes[0]
    for ax in figure.axes:
        heights, names = first.get_yticks(), [x.get_text() for x in first.get_yticklabels()]
        beside = {x.xy[1]: x.get_text() for x in ax.texts[:-1]}
        for line in data_lines(ax):
            for x, y in line.get_xydata():
                words = [ax.get_title("left"), legend.get(to_hex(line.get_color()), "")]
                words = " | ".join([*words, names[np.abs(heights - y).argmin()]])
                yield _drawn(words, estimate=x)
                yield _cell(words, beside[y])


def histograms(figure):
    for ax in figure.axes:
        values = (x.get_xdata()[0] for x in ax.lines)
        yield _drawn(ax.get_title("left"), **dict(zip(INTERVAL, values, strict=True)))
