"""Every public name is in the reference, explains its arguments and has an example that runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from typing import NoReturn

import pytest
from matplotlib import pyplot

import jaxcr
from tests.support import ROOT

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jaxcr, jaxcr.core, jaxcr.core.gengamma, jaxcr.datasets, jaxcr.simulate)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
LISTED = [
    name
    for page in ROOT.glob("docs/reference/*.md")
    for name in re.findall(r"^::: (\S+)", page.read_text("utf-8"), re.MULTILINE)
]
HIDDEN = re.findall(r'- "!(.*?)"', (ROOT / "mkdocs.yml").read_text("utf-8"))
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "jaxcr").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


def family(cls):
    return [cls, *(x for child in cls.__subclasses__() for x in family(child))]


def public_members():
    """Of the listed classes, and of their subclasses that jaxcr returns in their place."""
    listed = filter(inspect.isclass, map(pkgutil.resolve_name, LISTED))
    for cls in {x for each in listed for x in family(each)}:
        for name in vars(cls):
            if not any(re.search(pattern, name) for pattern in HIDDEN):
                yield f"{cls.__name__}.{name}", inspect.getattr_static(cls, name)


def unexplained(function):
    signature = inspect.signature(function)
    if signature.return_annotation is NoReturn:
        return []
    section = re.search(r"^Args:\n((?: +.*\n?)*)", inspect.getdoc(function) or "", re.MULTILINE)
    explained = re.findall(r"^    \**(\w+): \S", section[1] if section else "", re.MULTILINE)
    # `refused` collects the keywords that a function does not take.
    return sorted((set(signature.parameters) ^ set(explained)) - {"self", "refused"})


def test_the_reference_lists_every_public_name_once():
    assert len(LISTED) == len(set(LISTED))
    assert [x for x in PUBLIC if x not in LISTED and x.rpartition(".")[0] not in LISTED] == []


def test_public_functions_explain_each_argument_and_have_an_example():
    functions = {name: x for name, x in PUBLIC.items() if not inspect.isclass(x)}
    assert {name: unexplained(x) for name, x in functions.items() if unexplained(x)} == {}
    assert [name for name, x in functions.items() if ">>>" not in x.__doc__] == []
    assert {x.__module__ for x in functions.values()} <= set(WITH_EXAMPLES)


def test_the_methods_of_results_explain_each_argument():
    methods = {name: x for name, x in public_members() if inspect.isfunction(x)}
    assert {"Estimates.tidy", "StateCurves.plot", "PaperTable.to_html"} <= methods.keys()
    assert {name: unexplained(x) for name, x in methods.items() if unexplained(x)} == {}
    assert [name for name, x in public_members() if not x.__doc__] == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_run_as_a_reader_would_paste_them(module):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(importlib.import_module(module), globs={}):
        runner.run(example)
    pyplot.close("all")
    assert runner.tries and not runner.failures
