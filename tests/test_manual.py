"""The manual's examples run and print what it shows, and the reference is complete."""

import contextlib
import functools
import json
import os
import tempfile

import pytest

import jaxcr
from tests import manual
from tests.support import REFERENCE, ROOT, close

PAGES = [x for x in manual.PAGES if manual.EXAMPLE.search(x.read_text("utf-8"))]


@functools.cache
def run(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return *manual.run(page), set(os.listdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_a_page_shows_what_its_examples_print_and_draw(page):
    outputs, _, files = run(page)
    examples = manual.EXAMPLE.finditer(page.read_text("utf-8"))
    for example, printed in zip(examples, outputs, strict=True):
        if manual.is_shown(page, example):
            assert manual.agree(example["shown"] or "", printed), printed
    assert {x.name for x in manual.figures(page)} <= files


def test_only_spacing_and_last_digits_may_differ_from_the_output_shown():
    shown = "age  0.0652  1.708e-74\n1,373 rows"
    assert manual.agree(shown, "age 0.0651 1.709e-74\n1,373 rows\n")
    for old, new in [("52", "54"), ("0.0", "-0.0"), ("74", "73"), ("373", "374"), ("age", "sex")]:
        assert not manual.agree(shown, shown.replace(old, new))
    assert not manual.agree(shown, "")


def test_the_tutorial_agrees_with_r():
    names = run(ROOT / "docs" / "tutorial.md")[1]
    curves, cox, fine_gray = names["curves"], names["cox"], names["fine_gray"]
    breslow = jaxcr.cox(names["formula"], names["complete"], ties="breslow")
    ours = {
        "risks": curves.at(20).estimate,
        "risk_errors": curves.at(20).tidy()["std_error"],
        "time_free": curves.time_free(20).estimate,
        "time_lost": curves.time_lost(20).estimate,
        "gray": jaxcr.gray_test(names["by_sex"], names["data"])["statistic"],
        "straight": names["straight"].coef,
        "cox": cox.coef,
        "cox_errors": cox.se,
        "joint": cox.test_terms()["statistic"],
        "likelihood_ratio": jaxcr.likelihood_ratio(names["simpler"], cox)["statistic"][:2],
        "older": cox.contrast({"age": 80}, {"age": 60}).estimate,
        "proportional": cox.check_proportional()["statistic"],
        "periods": names["periods"].coef,
        "predicted": cox.predict(names["patients"], 20).estimate,
        "predicted_breslow": breslow.predict(names["patients"], 20).estimate,
        "fine_gray": fine_gray.coef,
        "fine_gray_errors": fine_gray.se,
    }
    with pytest.warns(UserWarning, match="sum to as much as"):
        ours["fine_gray_predicted"] = fine_gray.predict(names["patients"], 20).estimate
    expected = json.loads((REFERENCE / "tutorial.json").read_text())
    for name, values in ours.items():
        close(values, expected[name])
