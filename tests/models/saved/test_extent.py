"""Fits and loaded models warn alike of predictions outside their data."""

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.models.prediction.extent import ranges_of
from tests.models.saved.cohort import DATA, LEFT, NEW, TIMES
from tests.support import REFERENCE


@pytest.fixture(scope="module")
def fit():
    return jaxcr.cox(LEFT + "age + a", DATA)


@pytest.fixture(params=["fit", "loaded"])
def model(request, fit, tmp_path):
    fit.save(tmp_path / "model.json")
    return fit if request.param == "fit" else jaxcr.load(tmp_path / "model.json")


@pytest.mark.parametrize(("name", "value"), [("age", 750), ("age", -30), ("a", 2)])
def test_a_far_value(model, name, value):
    new = NEW.assign(**{name: NEW[name].mask(NEW.index == 265, value)})
    message = rf"'{name}' is far outside the model's data .* in 1 row \(index 265\), as at {value}"
    with pytest.warns(UserWarning, match=message) as caught:
        model.predict(new, TIMES)
    assert [x.filename for x in caught] == [__file__]


def test_scores_warn_of_it_too(model):
    with pytest.warns(UserWarning, match="'age' is far outside"):
        jaxcr.score(model, DATA.iloc[:129].assign(age=DATA["age"] * 12), 6, cause=1)


def test_a_time_past_follow_up(model):
    end = DATA["months"].max()
    with pytest.warns(UserWarning, match=f"Time 999 is past the end of follow-up, {end},"):
        model.predict(NEW, [2, end, 999])


def test_only_the_strata_that_are_asked_for_count(tmp_path):
    data = DATA.assign(months=DATA["months"].where(DATA["flag"], DATA["months"].clip(upper=8)))
    fit = jaxcr.cox(LEFT + "age + a", data, strata="flag")
    fit.save(tmp_path / "model.json", times=TIMES)
    for model in (fit, jaxcr.load(tmp_path / "model.json")):
        with pytest.warns(UserWarning, match="Time 12 is past the end of follow-up in a stratum"):
            table = model.predict(NEW, TIMES)
        assert np.isnan(table.estimate).sum() == 2 * (~NEW["flag"]).sum()
        with np.testing.assert_no_warnings():
            model.predict(NEW.assign(flag=True), TIMES)


def test_a_mixture_warns_where_it_extrapolates():
    model = jaxcr.load(REFERENCE / "saved" / "mixture_1.json")
    with pytest.warns(UserWarning, match="Time 999 is past the end"):
        assert model.predict(NEW.iloc[:4], [2, 6, 999])["estimate"].notna().all()


@pytest.mark.filterwarnings("error")
def test_ordinary_use_is_quiet(model, fit):
    model.predict(NEW.assign(a=0.4), TIMES)
    jaxcr.score(model, DATA.iloc[:129], 6, cause=1)
    fit.standardize("a", 6)


@pytest.mark.parametrize("name", ["mgus2", "rotterdam", "transplant"])
def test_half_of_a_real_cohort_covers_the_other_half(name):
    data = getattr(jaxcr.datasets, name)().select_dtypes("number")
    for seed in range(20):
        is_first = pd.Series(np.random.default_rng(seed).random(len(data)) < 0.5, data.index)
        for column, known in ranges_of(data[is_first], data).items():
            assert not known.excludes(data[column].to_numpy(float)).any(), column
