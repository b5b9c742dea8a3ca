"""Runs the manual's examples. `python -m tests.manual` rewrites output, figures and keywords."""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

from tests.laws.grid import keyword_table
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLE = re.compile(
    r"(?P<source>```python\n(?P<code>.*?)```\n)(?:\n```text\n(?P<shown>.*?)```\n)?", re.DOTALL
)
SHOW_ALL_OUTPUT = ("README.md", "tutorial.md")
KEYWORD_TABLE = re.compile(r"\| keyword or design \|.*\n(?:\|.*\n)*")
_NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def run(page):
    """What each example prints, warnings included, and the names that the page defines."""
    scope, printed = {}, []
    fixed = ("display.width", 100, "display.max_columns", 20, "display.float_format", None)
    with pd.option_context(*fixed), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_: print(f"UserWarning: {message}")
        for example in EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(example["code"], page.name, "exec"), scope)
            printed.append(output.getvalue())
    pyplot.close("all")
    return printed, scope


def is_shown(page, example):
    return example["shown"] is not None or page.name in SHOW_ALL_OUTPUT


def figures(page):
    return [page.parent / x for x in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text("utf-8"))]


def agree(shown, printed):
    """Equal but for spacing and the last digit of decimals, or their sixth significant one."""
    first, second = (_NUMBER.split(x) for x in (shown, printed))
    if [x.split() for x in first[::2]] != [x.split() for x in second[::2]]:
        return False
    for old, new in zip(first[1::2], second[1::2], strict=True):
        digits, _, power = old.partition("e")
        last_digit = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
        if abs(float(old) - float(new)) > max(1.5 * last_digit, 1e-5 * abs(float(old))):
            return False
    return True


def refresh(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = iter(run(page)[0])
        for figure in figures(page):
            shutil.copy(figure.name, figure)

    def rewritten(example):
        output = next(outputs)
        block = f"\n```text\n{output}```\n" if output and is_shown(page, example) else ""
        return example["source"] + block

    text = KEYWORD_TABLE.sub(keyword_table(), page.read_text("utf-8"))
    page.write_text(EXAMPLE.sub(rewritten, text), "utf-8")


if __name__ == "__main__":
    for each in [Path(x).resolve() for x in sys.argv[1:]] or PAGES:
        refresh(each)
