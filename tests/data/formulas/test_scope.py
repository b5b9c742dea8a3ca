"""The caller's names in a formula, and what a fit takes with it into a pickle."""

import functools
import pickle
import threading
import types

import numpy as np
import pandas as pd
import pytest

import jaxcr
from tests.support import NEW, close, same_tables

LEFT = "Surv(months, event) ~ "
LIMIT = 0.2
pytestmark = pytest.mark.filterwarnings("ignore:The data already have a column 'pair'")


def capped(values):
    return np.minimum(values, LIMIT)


def risks(fit):
    return fit.predict(NEW, 6).estimate


def revived(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    "term",
    [
        "np.minimum(x, cut)",
        "np.minimum(x, LIMIT)",
        "np.minimum(x, cuts[0])",
        "np.minimum(x, settings.cut)",
        "capped(x)",
        "enclosed(x)",
        "bound(x)",
    ],
)
def test_names_keep_the_values_that_they_had_at_the_fit(cohort, monkeypatch, term):
    cut, cuts, settings = 0.2, [0.2], types.SimpleNamespace(cut=0.2)
    enclosed = lambda x: capped(x).clip(upper=cut)  # noqa: E731, F841
    bound = functools.partial(capped)  # noqa: F841
    expected = risks(jaxcr.cox(LEFT + "a + np.minimum(x, 0.2)", cohort))
    (fit,) = [jaxcr.cox(f"{LEFT}a + {x}", cohort) for x in [term]]
    cut = cuts[0] = settings.cut = -0.5
    monkeypatch.setitem(globals(), "LIMIT", -0.5)
    close(risks(fit), expected, 0)
    close(risks(revived(fit)), expected, 0)


@pytest.mark.parametrize("function", [jaxcr.cuminc, jaxcr.gray_test, jaxcr.iptw, jaxcr.match])
def test_names_serve_on_both_sides(cohort, function):
    cut, one = 0.5, 1  # noqa: F841
    left = "Surv(months, event == {})" if function in (jaxcr.cuminc, jaxcr.gray_test) else "a == {}"
    named = function(f"{left.format('one')} ~ I(x > cut)", cohort)
    written = function(f"{left.format(1)} ~ I(x > 0.5)", cohort)
    read = {
        jaxcr.cuminc: lambda x: x.at(6).estimate,
        jaxcr.gray_test: lambda x: x["statistic"],
    }.get(function, lambda x: x.propensity)
    close(read(named), read(written), 0)


def test_a_function_whose_result_changes_is_refused(cohort, tmp_path):
    path = tmp_path / "limit"
    path.write_text("0.2")
    above = lambda x: x > float(path.read_text())  # noqa: E731, F841
    fit = jaxcr.cox(LEFT + "a + above(x)", cohort)
    close(risks(fit), risks(jaxcr.cox(LEFT + "a + I(x > 0.2)", cohort)), 0)
    path.write_text("0.6")
    with pytest.raises(ValueError, match=r"'above\(x\)' no longer gives"):
        risks(fit)


@pytest.mark.parametrize("held", [threading.Lock(), pd.DataFrame({"name": ["Ada Secret"]})])
def test_a_fit_pickles_without_what_cannot_be_saved(cohort, held):
    double = lambda x: x if held is None else 2 * x  # noqa: E731, F841
    fit = jaxcr.cox(LEFT + "a + double(x)", cohort)
    close(risks(fit), risks(jaxcr.cox(LEFT + "a + x", cohort)), 1e-9)
    assert b"Secret" not in pickle.dumps(fit)
    same_tables(revived(fit).tidy(), fit.tidy())
    with pytest.raises(ValueError, match="'double' could not be saved"):
        risks(revived(fit))


@pytest.mark.parametrize("function", [jaxcr.cox, jaxcr.cuminc])
@pytest.mark.parametrize("right", ["age", "log(age)", "I(age > x)", "I(x * ages)", "I(x * agee)"])
def test_no_variable_stands_in_for_a_column(cohort, function, right):
    age, ages = cohort["w"], cohort["w"].tolist()  # noqa: F841
    with pytest.raises(ValueError, match=r"no column 'age.?'. Did you mean 'Age'"):
        function(LEFT + right, cohort.rename(columns={"w": "Age"}))


def test_a_column_comes_before_a_variable(cohort):
    x, W = 3, 2  # noqa: F841
    close(*(jaxcr.cox(LEFT + right, cohort).coef for right in ("a + I(x)", "a + x")), 0)
    with pytest.warns(UserWarning, match="'W' is your variable, not the column 'w'"):
        jaxcr.cox(LEFT + "a + I(x * W)", cohort)


def test_nothing_in_the_data_is_evaluated(cohort):
    code = "{0.__class__} + 1/0"
    data = cohort.assign(**{code: cohort["x"], "a": cohort["a"].map({0: "1/0", 1: f"__{code}"})})
    fit = jaxcr.cox(f"{LEFT}I(`{code}`) + a", data)
    close(fit.coef, jaxcr.cox(LEFT + "x + a", cohort).coef, 0)


@pytest.mark.parametrize(
    "analyse",
    [
        lambda d: jaxcr.cox(LEFT + "a + capped(x)", d),
        lambda d: jaxcr.cuminc(LEFT + "a", d, weights=jaxcr.iptw("a ~ x + z", d)),
        lambda d: jaxcr.iptw("a ~ x + z", d),
        lambda d: jaxcr.match("a ~ x + z", d, caliper=0.2).balance(),
        lambda d: jaxcr.cox(LEFT + "a + x", jaxcr.match("a ~ x + z", d, caliper=0.2).data),
    ],
)
def test_no_unused_column_reaches_a_pickle(cohort, analyse):
    data = cohort.assign(secret_name=[f"secret {k}" for k in range(300)], code=1234.56789)
    saved = pickle.dumps(analyse(data))
    assert b"secret" not in saved
    assert np.float64(1234.56789).tobytes() not in saved


def test_weights_matches_and_balance_come_back_from_a_pickle(cohort):
    weights, matches = (
        jaxcr.iptw("a ~ x + z", cohort),
        jaxcr.match("a ~ x + z", cohort, caliper=0.2),
    )
    first, second = (
        jaxcr.cuminc(LEFT + "a", cohort, weights=x) for x in (weights, revived(weights))
    )
    same_tables(first.at(6).tidy(), second.at(6).tidy())
    same_tables(revived(matches).data, matches.data)
    table = revived(weights.balance())
    same_tables(table, weights.balance())
    assert {x.get_text() for x in table.plot().get_yticklabels()} == {"x", "z"}
