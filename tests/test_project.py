"""The manual's examples run, and imports go one way."""

import ast
import doctest
import importlib
import re

import pytest
from matplotlib import pyplot

from tests.support import ROOT

SOURCES = sorted((ROOT / "jaxcr").rglob("*.py"))
PAGES = [
    x
    for x in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in x.read_text("utf-8")
]
ALLOWED = {
    "core": set(),
    "data": set(),
    "datasets": set(),
    "simulate": {"core"},
    "report": set(),
    "inference": {"core", "report"},
    "models": {"core", "data", "inference", "report"},
    "causal": {"core", "data", "inference", "models", "report"},
}
ON_TOP = {"jaxcr.report.cli", "jaxcr.report.analysis"}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_manuals_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), scope)
    pyplot.close("all")


@pytest.mark.parametrize(
    "path", [x for x in SOURCES if ">>>" in x.read_text("utf-8")], ids=module_name
)
def test_docstring_examples(path):
    assert not doctest.testmod(importlib.import_module(module_name(path))).failed


def test_imports_run_one_way():
    for path in SOURCES:
        name = module_name(path)
        room = (*name.split("."), "")[1]
        if room not in ALLOWED or name in ON_TOP:
            continue
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        imported = {x.module for x in nodes if isinstance(x, ast.ImportFrom)}
        imported |= {alias.name for x in nodes if isinstance(x, ast.Import) for alias in x.names}
        rooms = {x.split(".")[1] for x in imported if x.startswith("jaxcr.")} - {
            room,
            "messages",
            "memory",
        }
        assert rooms <= ALLOWED[room], name
        assert room != "core" or "pandas" not in imported, name
