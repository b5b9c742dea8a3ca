"""A column's type holds in comparisons, in new rows, in ids and in dates."""

import decimal
import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

import jaxcr
from jaxcr.data.tables.fingerprint import Source
from jaxcr.models.study.options import Options
from jaxcr.models.study.study import prepare
from tests.support import NEW, close, same_tables, study_file

LEFT = "Surv(months, event) ~ "
SIX = [jaxcr.cox, jaxcr.fine_gray, jaxcr.mixture, jaxcr.cuminc, jaxcr.gray_test, jaxcr.logrank_test]


def outcome(left, data, **options):
    return prepare(f"{left} ~ 1", data, Options(**options), takes_intervals=True).outcome


@pytest.mark.parametrize("function", [*SIX, jaxcr.iptw, jaxcr.match])
@pytest.mark.parametrize(
    ("test", "message"),
    [
        ("g != 0", "labels 'p', 'q', 'r', and cannot be compared with 0"),
        ("0 < g", "labels 'p', 'q', 'r'"),
        ("g == a", "labels 'p', 'q', 'r'"),
        ("g.isin([1, 2])", "labels 'p', 'q', 'r'"),
        ("np.isin(g, ['p', 'Q'])", "Did you mean 'q'"),
        ("g.str.upper() == 'p'", "Did you mean 'P'"),
        ("g == 'P'", "Did you mean 'p'"),
        ("a == '1'", "'a' holds numbers, and cannot be compared with '1'"),
        ("a.ne('1')", "'a' holds numbers"),
        ("~a", "~ needs True and False"),
        ("a & k", "need True and False"),
    ],
)
def test_tests_of_the_wrong_type_are_refused_on_both_sides(cohort, function, test, message):
    left = "Surv(months, {})" if function in SIX else "I({})"
    for formula in (f"{left.format(test)} ~ a", f"{left.format('a')} ~ I({test})"):
        with pytest.raises(ValueError, match=message):
            function(formula, cohort)


def test_any_event_in_mgus2():
    data = jaxcr.datasets.mgus2()
    with pytest.raises(ValueError, match=r"labels 'censored', .*'death'"):
        jaxcr.cuminc("Surv(time, event != 0) ~ 1", data)
    close(jaxcr.cuminc("Surv(time, event != 'censored') ~ 1", data).at(120).estimate, 0.596, 1e-3)


@pytest.mark.parametrize("term", ["a", "C(a)", "I(a == 1)"])
def test_numbers_and_booleans_predict_alike(cohort, term):
    expected = jaxcr.cox(LEFT + "x + a", cohort).predict(NEW, 6).estimate
    for fitted in (int, float, bool, "category"):
        fit = jaxcr.cox(f"{LEFT}x + {term}", cohort.astype({"a": fitted}))
        for new in (int, float, bool, "boolean", "category"):
            close(fit.predict(NEW.astype({"a": new}), 6).estimate, expected, 1e-12)
        with pytest.raises(ValueError, match=r"'a' (must hold numbers|has the level '0')"):
            fit.predict(NEW.astype({"a": str}), 6)


def test_strata_of_another_type(cohort):
    fit = jaxcr.cox(LEFT + "x + z", cohort, strata="a")
    new = NEW.assign(z=0)
    close(*(fit.predict(x, 6).estimate for x in (new, new.astype({"a": bool}))), 0)


def test_a_nullable_boolean_is_a_boolean_once_its_gaps_are_dropped(cohort):
    data = cohort.assign(b=(cohort["a"] == 0).astype("boolean").mask(cohort.index == 3))
    with pytest.warns(UserWarning, match="Dropped 1"):
        fit = jaxcr.cox(LEFT + "x + I(~b)", data, missing="drop")
    close(fit.coef, jaxcr.cox(LEFT + "x + a", cohort.drop(3)).coef, 1e-12)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("start", [10**17, 2**63, 10**25])
@pytest.mark.parametrize(
    "table",
    [
        dict,
        polars.DataFrame,
        lambda x: pd.DataFrame(x | {"id": pd.Series(x["id"], dtype=object)}),
        lambda x: pd.DataFrame(
            x | {"id": pd.array(x["id"], "UInt64" if x["id"][1] < 2**64 else object)}
        ),
        lambda x: pyarrow.table(x | {"id": [k and decimal.Decimal(k) for k in x["id"]]}),
        lambda x: pyarrow.table(
            x | {"id": pyarrow.array([k and k % 2**62 + 2**60 for k in x["id"]])}
        ),
    ],
)
def test_long_ids_stay_apart(cohort, table, start):
    ids = [None, *(start + k // 2 for k in range(1, 300))]
    data = table(cohort[["months", "event"]].to_dict("list") | {"id": ids})
    study = prepare(LEFT + "1", data, Options(cluster="id", missing="drop"))
    close(study.sample.units, np.arange(1, 300) // 2, 0)
    close(study.codes(["id"]), np.arange(1, 300) // 2, 0)


def test_long_ids_that_are_floats_already_are_warned_of(cohort):
    with pytest.warns(UserWarning, match="long ids as floats"):
        prepare(LEFT + "1", cohort.assign(id=1e17 + np.arange(300)), Options(cluster="id"))


@pytest.mark.parametrize(
    "write",
    [
        lambda x: x,
        lambda x: x.dt.date,
        lambda x: x.dt.tz_localize("UTC"),
        lambda x: x.astype("date32[pyarrow]"),
        lambda x: x.dt.strftime("%Y-%m-%d"),
        lambda x: x.dt.strftime("%d/%m/%Y"),
        lambda x: x.dt.strftime("%d%b%Y").astype("category"),
        lambda x: x.dt.strftime("%Y%m%d").astype(int),
    ],
)
def test_follow_up_between_dates_is_in_days(cohort, write):
    start = pd.Timestamp("2019-11-20") + pd.to_timedelta(cohort.index.to_series(), "D")
    days = {"start": 0, "seen": 1, "end": 40 * cohort["months"], "last": 40 * cohort["months"] + 9}
    dates = pd.DataFrame({x: start + pd.to_timedelta(n, "D") for x, n in days.items()})
    dates["last"] = dates["last"].where(cohort["event"] > 0, dates["end"])
    data = dates.apply(write).assign(event=cohort["event"])
    close(outcome("Surv((end - start) / 40, event)", data).time, cohort["months"], 1e-9)
    data["last"] = data["last"].where(cohort["event"] > 0)
    read = outcome("Interval(seen - start, end - start, last - start, event)", data)
    close(read.entry, np.ones(300), 0)
    close(read.interval[0], days["end"], 0)
    close(read.interval[1], days["last"].where(cohort["event"] > 0, np.inf), 0)


@pytest.mark.parametrize("form", ["iso", "dmy", "sas", "num"])
def test_files_of_dates(form):
    data = jaxcr.read(study_file(f"files/dates_{form}.csv"))
    assert outcome("Surv(end - start, status)", data).time.sum() == 63_218


def test_time_spans_doubtful_dates_and_gaps(cohort):
    spans = pd.to_timedelta(cohort["months"], "D")
    for column in (spans, spans.astype(object), spans.astype("duration[us][pyarrow]")):
        close(outcome("Surv(t, event)", cohort.assign(t=column)).time, cohort["months"], 0)
    data = {"start": ["01/02/2020"] * 2, "end": ["03/04/2020", "05/06/2020"], "event": [1, 0]}
    with pytest.raises(ValueError, match="day and month cannot be told apart"):
        outcome("Surv(end - start, event)", data)
    with pytest.raises(ValueError, match=r"missing values, in 'end' \(1\)"):
        outcome(
            "Surv(end - start, event)", data | {"start": "2020-01-01", "end": ["2020-02-01", ""]}
        )


@pytest.mark.parametrize(
    "left",
    [
        "Surv(event=event, time=time, entry=entry)",
        "Surv(time=entry, time2=time, event=event)",
        "Surv(entry, time, event = event, type='counting')",
        "Interval(entry, right=time, left=time, event=event)",
    ],
)
def test_the_outcomes_arguments_by_name(cohort, left):
    read = outcome(left, cohort)
    close([read.entry, read.time, read.event], cohort[["entry", "time", "event"]].T, 0)


@pytest.mark.parametrize("key", ["time", "a", ["a", "g", "x"]])
def test_sorted_rows_are_refused(cohort, key):
    data = cohort.assign(site=1).sort_values("a", ignore_index=True)
    other = data[::-1].sort_values(key, kind="stable", ignore_index=True)
    with pytest.raises(ValueError, match="in another order"):
        jaxcr.cuminc(LEFT + "site", other, weights=jaxcr.iptw("a ~ x + z", data))
    first = jaxcr.cuminc("Surv(time, k > 1) ~ a", data).contrast(1)
    second = jaxcr.cuminc(LEFT + "I(z > 0)", other).contrast(6, cause=1)
    for combine in (jaxcr.benefit_risk, lambda *both: jaxcr.derive(lambda x, y: x - y, *both)):
        with pytest.raises(ValueError, match="same rows"):
            combine(first, second)


def test_the_same_rows_are_recognised_after_other_changes(cohort):
    weights = jaxcr.iptw("a ~ x + z", cohort)
    expected = jaxcr.cuminc("Surv(months, event == 1) ~ a", cohort, weights=weights).at(6)
    changed = cohort.assign(event=cohort["event"] == 1, new=1.5, x=cohort["x"] - 1)
    for data in (changed, changed[["a", "event", "months"]], changed.convert_dtypes()):
        result = jaxcr.cuminc(LEFT + "a", data, weights=weights).at(6)
        same_tables(result.tidy(), expected.tidy())


@pytest.mark.parametrize("index", ["g", ["g", "x"], "when"])
def test_any_index_and_any_unused_column_can_be_fingerprinted(cohort, index):
    odd = {
        "when": pd.to_datetime(cohort["months"], unit="D", utc=True),
        "lists": [[k] for k in range(300)],
        "nested": pd.arrays.ArrowExtensionArray(pyarrow.array([[k] for k in range(300)])),
        "bins": pd.cut(cohort["x"], 3),
        "mixed": [1, "a", None] * 100,
        "complex": cohort["x"] * 1j,
        "sparse": pd.arrays.SparseArray(cohort["a"]),
        "nothing": None,
    }
    data = pd.DataFrame(odd).join(cohort).set_index(index)
    assert Source.of(data).matches(Source.of(data.assign(new=1)))
    assert not Source.of(data).matches(Source.of(data.set_axis(data.index[::-1])))
    close(outcome("Surv(months / 2, event)", data).time, cohort["months"] / 2, 0)


def test_a_fingerprint_sees_every_row_and_holds_none():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(5000, 40))).assign(arm=np.arange(5000) % 2)
    source = Source.of(data, ["arm"])
    swapped = data.iloc[[0, 2, 1, *range(3, 5000)]].reset_index(drop=True)
    assert not source.matches(Source.of(swapped))
    assert not source.matches(Source.of(data + 1))
    assert source.matches(Source.of(data.assign(arm=1 - data["arm"]), ["arm"]))
    with pytest.warns(UserWarning, match="share no column"):
        assert Source.of(data[[0]]).matches(Source.of(data[[1]]))
    assert b"pandas" not in pickle.dumps(source)
    assert len(pickle.dumps(source)) < 2000


@pytest.mark.parametrize(
    ("time", "days"),
    [
        ("end - start + 1", lambda x: x + 1),
        ("1 + end - start", lambda x: x + 1),
        ("(end - start - 0.5) / 7", lambda x: (x - 0.5) / 7),
        ("np.minimum(end - start, 5)", lambda x: x.clip(upper=5)),
        ("(end - start).clip(upper=5)", lambda x: x.clip(upper=5)),
        ("np.minimum(end, start + 5) - start", lambda x: x.clip(upper=5)),
    ],
)
def test_a_number_beside_dates_is_days(cohort, time, days):
    start = pd.Series(pd.Timestamp("2019-11-20"), cohort.index, "M8[s]")
    data = cohort.assign(start=start, end=start + pd.to_timedelta(cohort["months"], "D"))
    for table in (data, data.astype({"start": str, "end": str})):
        close(outcome(f"Surv({time}, event)", table).time, days(cohort["months"]), 1e-9)
