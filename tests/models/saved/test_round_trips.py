"""A loaded model predicts as its fit does, and its file holds no patient."""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcr
from jaxcr.data.formulas.design import Encoder
from tests.models.saved.cohort import DATA, LEFT, NEW, TERMS, TIMES
from tests.models.states.cohorts import KEYS, RECOVERY
from tests.models.states.cohorts import LEFT as STATES
from tests.support import REFERENCE, ROOT, close, same_tables

SAVED = REFERENCE / "saved"
EXPECTED, FROM_R = (json.loads((SAVED / x).read_text()) for x in ("expected.json", "from_r.json"))
EXPECTED |= json.loads((SAVED / "expected_2.json").read_text())
old, settings, sine = 70, {"rate": 0.1}, np.sin  # names of the caller's, for TERMS

IN_A_NEW_PROCESS = """
import sys
import jaxcr, pandas
from jaxcr.data.formulas import parsing, scope

scope.Scope.evaluate = parsing.parse = None  # the only ways from text to code
model, new = jaxcr.load(f"{sys.argv[1]}/model.json"), pandas.read_pickle(f"{sys.argv[1]}/new")
model.predict(new, [2, 6, 12]).to_pickle(f"{sys.argv[1]}/found")
assert "formulaic" not in sys.modules
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture(scope="module")
def cox():
    return jaxcr.cox(LEFT + "age + g", DATA)


def reloaded(fit, path, **options):
    fit.save(path, **options)
    return jaxcr.load(path)


def table_of(estimates):
    return estimates.estimate.reset_index()


def same_predictions(model, fit, new, times, **options):
    ours, theirs = model.predict(new, times, **options), fit.predict(new, times, **options)
    same_tables(ours, table_of(theirs), 1e-10)
    assert ours["estimate"].std() > 0


def test_every_kind_of_term_predicts_in_a_new_process(tmp_path, monkeypatch):
    """A ridge takes them all at once, collinear as they are, and leaves each an effect."""
    # The search for terms that read other rows has its own tests, and is slow on so many.
    monkeypatch.setattr(Encoder, "_terms_changed_alone", lambda *_: [])
    ridge = jaxcr.elastic_net(l1=0, strength=1)
    fit = jaxcr.cox(LEFT + " + ".join(TERMS), DATA, penalty=ridge)
    assert len(fit.coef) > 2 * len(TERMS) and (fit.coef.abs().groupby("term").max() > 1e-7).all()
    fit.save(tmp_path / "model.json")
    NEW.to_pickle(tmp_path / "new")
    subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS, tmp_path], check=True, cwd=ROOT)
    same_tables(pd.read_pickle(tmp_path / "found"), table_of(fit.predict(NEW, TIMES)), 1e-11)
    assert jaxcr.load(tmp_path / "model.json").vcov.isna().all(axis=None)


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_each_version_give_what_their_fits_and_r_gave(name):
    model, patients = jaxcr.load(SAVED / f"{name}.json"), jaxcr.read(SAVED / "patients.csv")
    found = [model.predict(patients, **x["asked"])["estimate"] for x in EXPECTED[name]]
    for ours, theirs in zip(found, EXPECTED[name], strict=True):
        close(ours, theirs["estimate"], 1e-9)
    if name not in ("mixture_1", "multistate_1"):
        close(found[0], FROM_R[name], 1e-9)


@pytest.mark.parametrize(
    ("analysis", "options", "asked"),
    [
        (
            jaxcr.cox,
            {"strata": ["a", "flag"], "by_cause": {2: "x"}, "time_varying": {"x": [4]}},
            {"start": 2},
        ),
        (jaxcr.cox, {"cause": 1, "start": 1}, {"kind": "conditional"}),
        (jaxcr.fine_gray, {"cause": 2}, {}),
        (jaxcr.parametric, {"cause": 1, "start": 1, "df": 2}, {"kind": "conditional"}),
    ],
)
def test_designs(analysis, options, asked, path):
    fit = analysis(LEFT + "x + w + offset(z / 4)", DATA, **options)
    for times in (None, TIMES):
        model = reloaded(fit, path, times=times)
        same_predictions(model, fit, NEW, TIMES, **asked)
    pd.testing.assert_series_equal(model.coef, fit.coef, check_exact=True)
    pd.testing.assert_frame_equal(model.vcov, fit.vcov, check_exact=True)


def test_states(path):
    fit = jaxcr.cox(STATES + "x", RECOVERY, **KEYS)
    new = RECOVERY.iloc[:4]
    model = reloaded(fit, path, times=[1, 2, 3])
    same_predictions(model, fit, new, [1, 2, 3], start=1)
    with pytest.raises(ValueError, match="'state' has a level that the model has not seen"):
        model.predict(new.assign(state="elsewhere"))
    assert "Needs 'state': 'healthy', 'ill'" in str(model)
    fit = jaxcr.cox(STATES + "x", RECOVERY, cause="ill → dead", **KEYS)
    assert reloaded(fit, path).coef.equals(fit.coef)


def test_a_risk_regression_knows_its_time(path):
    fit = jaxcr.risk_regression(LEFT + "x + a + offset(z)", DATA, 6, cause=1)
    model = reloaded(fit, path)
    same_predictions(model, fit, NEW, None)
    pd.testing.assert_series_equal(model.coef, fit.coef)
    with pytest.raises(ValueError, match=r"holds only the time 6, and not 7"):
        model.predict(NEW, 7)


def test_it_is_asked_only_what_its_fit_could_give(path):
    model = reloaded(jaxcr.cox(LEFT + "x + a", DATA, cause=1, start=1), path, times=TIMES)
    with pytest.raises(ValueError, match="Choose kind= from 'conditional', 'cumulative_hazard'"):
        model.predict(NEW)
    for options, message in [
        ({"start": 0}, "knows nothing of time 0"),
        ({"start": 3, "times": 6}, "and not 3"),
        ({"start": 6, "times": 2}, "before start=6"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(NEW, kind="conditional", **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": [np.nan, 60]}, r"'age' is missing in 1 row \(index 260\)"),
        ({"age": ["60", "old"]}, r"'age' is not a number in 1 row \(index 261\)"),
        ({"age": [60, np.inf]}, "'age' is not finite"),
        ({"g": ["p", "P"]}, r"'g' has a level that .* \(index 261\)\. Its levels are 'p', 'q'"),
        ({"age": pd.Timestamp(0)}, "'age' must be a number"),
    ],
)
def test_bad_rows_are_named(cox, path, change, message):
    with pytest.raises(ValueError, match=message):
        reloaded(cox, path).predict(NEW.iloc[:2].assign(**change), 6)


def numbers_in(value):
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return {x for part in parts for x in numbers_in(part)}
    return {value} if isinstance(value, float) else set()


def test_the_file_holds_no_value_of_any_patient(path):
    data = DATA.set_axis([f"MRN-{k}" for k in range(len(DATA))])
    names = pd.Categorical([*"aaa", *["b"] * (len(data) - 3)], ["a", "b", "MRN-unused"])
    data = data.assign(who=data.index, site=names, entry=data["time"] / 9)
    options = {"strata": "site", "id": "who", "cluster": "who", "weights": "w"}
    fit = jaxcr.cox("Surv(time, event) ~ x + log(w) + offset(z)", data, **options)
    values = {*data[["x", "z", "w"]].to_numpy().ravel(), *np.log(data["w"])}
    for times in (None, [0.3, 1]):
        with pytest.warns(UserWarning, match="1 have fewer than 5 patients"):
            fit.save(path, times=times)
        held = numbers_in(json.loads(text := path.read_text("utf-8")))
        assert "MRN" not in text and "who" not in text
        assert len(held & values) <= 1  # a weight of 1, or the like
        assert bool(held & {*data["time"]}) == (times is None)


def test_labels_of_patients_are_refused(path):
    data = DATA.assign(name=[f"MRN-{k}" for k in range(len(DATA))])
    data["mrn"] = range(len(data))
    treated = list(range(0, 100, 3))  # noqa: F841
    cases = [("x + I(name >= 'MRN-2')", None), ("x", "pair"), ("x + mrn.isin(treated)", None)]
    for right, strata in cases:
        data["name"] = pd.Categorical(data["name"], ordered=True)
        with pytest.raises(ValueError, match=r"has \d+ labels for 260 patients"):
            jaxcr.cox(LEFT + right, data, strata=strata).save(path)
    assert not path.exists()


def halved(x):
    return x / 2


@pytest.mark.parametrize(
    ("right", "piece"),
    [
        ("halved(age)", r"halved\(age\)"),
        ("I(1 + age.map(halved))", r"age.map\(halved\)"),
        ("I((lambda v: v)(x))", "lambda"),
        ("np.i0(x)", r"np.i0\(x\)"),
        ("np.log(w, dtype=float)", "np.log"),
    ],
)
def test_code_is_refused_with_a_remedy_that_works(right, piece, path):
    with pytest.raises(ValueError, match=f"{piece}.* is none of these. Compute it as a column"):
        jaxcr.cox(LEFT + right, DATA).save(path)
    jaxcr.cox(LEFT + "half", DATA.assign(half=halved(DATA["age"]))).save(path)


def test_terms_that_a_tree_would_get_wrong_are_refused(path):
    with pytest.raises(ValueError, match=r"np.median\(age\)"):
        jaxcr.cox(LEFT + "I(age > np.median(age))", DATA).save(path)
    with pytest.raises(ValueError, match="it would have other values"):
        jaxcr.cox(LEFT + "I(log(x) > -1)", DATA).save(path)  # NumPy takes NaN > -1 for False
    with pytest.raises(ValueError, match=r"zoned\.dt\.year is none of these"):
        jaxcr.cox(LEFT + "I(zoned.dt.year)", DATA).save(path)  # it differs only at New Year
    with pytest.raises(ValueError, match=r"about 15 digits\. Convert that column to text"):
        jaxcr.cox(LEFT + "C(site)", DATA.assign(site=2**53 + DATA["a"])).save(path)


def test_constants_are_those_at_the_fit(path):
    cut = 60
    fit = jaxcr.cox(LEFT + "I(age > cut)", DATA)
    cut += 20
    same_predictions(reloaded(fit, path), fit, NEW, TIMES)


def test_a_failed_write_leaves_the_old_file_whole(cox, path, monkeypatch):
    cox.save(path, times=6)
    path.chmod(0o600)
    before = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"Cannot write .*model\.json.*No space left"):
            cox.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    cox.save(path)
    assert path.read_bytes() != before
    assert os.name == "nt" or path.stat().st_mode & 0o777 == 0o600
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write anything
    for target in (path, path.parent, path.parent / "absent" / "model.json"):
        with pytest.raises(OSError, match="Cannot write"):
            cox.save(target)


def test_the_fits_warnings_travel_with_it(path):
    data = DATA.assign(rare=(DATA["event"] == 0) & (DATA["x"] > 1))
    with pytest.warns(UserWarning, match="did not converge"):
        fit = jaxcr.cox(LEFT + "x + rare", data)
    fit.save(path)
    with pytest.warns(UserWarning, match="comes with a warning: The fit did not converge"):
        assert jaxcr.load(path).vcov.isna().any(axis=None)


def test_score_takes_it_as_it_takes_the_fit(path):
    data = DATA.assign(how=DATA["event"].map({0: "alive", 1: "a", 2: "b"}))
    data.loc[data.index[::3], "how"] = data["how"].replace({"a": "a2", "alive": "lost"})
    options = {"censored": ["alive", "lost"], "combine": {"any a": ["a", "a2"]}}
    fit = jaxcr.cox("Surv(months / 12, how) ~ x + a", data.iloc[:130], **options)
    other, model = data.iloc[130:], reloaded(fit, path)
    other = other.assign(x=other["x"].mask(other.index == 140))
    with pytest.raises(ValueError, match=r"'x' is missing in 1 row \(index 140\)"):
        jaxcr.score(model, other, 0.5, cause="any a")
    with pytest.warns(UserWarning, match="Dropped 1 "):
        ours, theirs = (
            jaxcr.score(x, other, 0.5, cause="any a", missing="drop") for x in (model, fit)
        )
    same_tables(ours.tidy(), theirs.tidy(), 1e-9)
    assert "Surv(months / 12, how)" in str(ours)
    with pytest.raises(ValueError, match="cannot be refitted"):
        jaxcr.score(model, data, 0.5, cause="any a", folds=5)
    with pytest.raises(ValueError, match="Name the outcome"):
        jaxcr.score(model, other.dropna(subset="x").drop(columns="how"), 0.5, cause="any a")
    other = other.dropna(subset="x").replace({"how": {"lost": "moved"}})
    with pytest.raises(ValueError, match=r"never saw the outcome 'moved'.* Pass censored="):
        jaxcr.score(model, other, 0.5, cause="any a")
    ours = jaxcr.score(model, other, 0.5, cause="any a", censored=["alive", "moved"])
    close(ours.estimate, theirs.estimate, 1e-9)


def test_the_recipe_for_r_reads_each_type_of_column_as_predict_does(path):
    data = DATA.assign(cells=DATA["k"] * 30_000, volume=(DATA["w"] * 50_000).astype(int))
    terms = "I((start - birth) / 365.25) + I(zoned > '2014-01-01') + wait + I(cells * volume / 1e9)"
    model = reloaded(jaxcr.cox(f"{LEFT}{terms} + g + flag", data), path)
    patient = {
        "start": "2015-06-01",
        "zoned": [pd.Timestamp("2015-06-01 09:00", tz="Asia/Tokyo")],
        "birth": "1950-02-21",
        "wait": [pd.Timedelta(hours=36)],
    } | {"cells": 90_000, "volume": 80_000, "g": "q", "flag": True}
    from_r = json.loads((REFERENCE / "saved_types.json").read_text())
    close(model.predict(patient, 6)["estimate"], from_r, 1e-9)


def test_a_model_fitted_in_single_precision_predicts_as_its_fit(path):
    data = DATA.assign(w=DATA["w"].round(1), k=DATA["k"] * 0.1).astype({"w": "f4", "k": "f4"})
    fit = jaxcr.cox(LEFT + "log(w) + I(w > 1.2) + C(k)", data)
    assert (data["w"] == np.float32(1.2)).any()
    same_predictions(reloaded(fit, path), fit, data.head(16), TIMES)


def test_only_parametric_hazards_need_version_2_and_they_show_no_event_but_their_knots(cox, path):
    cox.save(path)
    assert json.loads(path.read_text())["version"] == 1
    fit = jaxcr.parametric("Surv(time, event) ~ x", DATA, dists="weibull")
    assert DATA.loc[DATA["time"].idxmax(), "event"] > 0
    fit.save(path)
    document = json.loads(text := path.read_text())
    assert document["version"] == 2 and 0 < document["end"] - DATA["time"].max() < 0.1
    assert not any(f"{x:.5f}" in text for x in DATA["time"])
    del document["checksum"]
    for change in ({"version": 1}, {"knots": [[1, 2], []]}, {"end": None}):
        path.write_text(json.dumps(document | change))
        with pytest.raises(ValueError, match=f"Cannot load.*{next(iter(change))}"):
            jaxcr.load(path)
