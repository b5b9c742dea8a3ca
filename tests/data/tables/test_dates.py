import datetime

import numpy as np
import pandas as pd
import pytest

from jaxcr.data.tables.dates import as_dates, from_date_numbers, looks_like_date_numbers

DAYS = pd.Series(pd.to_datetime(["2020-12-31", None, "1999-03-04"]), [7, 5, 5], "datetime64[us]")
MOMENTS = DAYS + pd.Timedelta("15:04:05").as_unit("us")


def same(actual, expected):
    pd.testing.assert_series_equal(actual, expected)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%d.%m.%Y", "%d. %m. %Y", "%m/%d/%Y", "%d%b%Y"),
        *("%d %b %Y", "%d-%b-%Y", "%B %d, %Y", "%A, %d %B %Y", " %Y-%m-%d ", "%Y年%m月%d日"),
        *("%Y-%m-%dT%H:%M:%SZ", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%Y %H:%M:%S.0"),
    ],
)
def test_dates_as_text(form, dtype):
    expected = MOMENTS if "%M" in form else DAYS
    same(as_dates(expected.dt.strftime(form).astype(dtype), "d"), expected)


@pytest.mark.parametrize(
    "values",
    [
        DAYS.astype("datetime64[s]"),
        DAYS.dt.date,
        DAYS.astype("category"),
        DAYS.dt.to_period("D"),
        DAYS.astype("date32[pyarrow]"),
        DAYS.astype("timestamp[ms][pyarrow]"),
        DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        DAYS.dt.strftime("%Y-%m-%d 05:30+05:30"),
    ],
    ids=lambda x: str(x.dtype),
)
def test_dates_of_other_types(values):
    same(as_dates(values, "d"), DAYS)


@pytest.mark.parametrize(
    "values",
    [
        *([20200131], [1.5], [True], ["a", "b"], ["1.2.3"], ["12", "13"], [None], ["may"]),
        *([datetime.timedelta(1)], pd.Categorical([1, 2]), ["2020-01-31", "a", "b"]),
    ],
    ids=str,
)
def test_other_columns_are_no_dates(values):
    assert as_dates(pd.Series(values), "d") is None


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2020", "03/04/2020"], "cannot be told apart, as in '01/02/2020'.*dates="),
        (["31/12/20"], "'31/12/20' has a year of two digits.*dates="),
        (["31/12/2020", "12/31/2020"], "day first"),
        (["2020-12-31", "2020-02-30"], "'2020-02-30' cannot be read"),
        (["2020-12-31", "2020-01-31", "unknown"], "'unknown' cannot be read"),
        ([datetime.date(2020, 1, 31), 43861], "43861 cannot be read"),
        (["2020-12-31", "30/12/2020"], "mixes dates"),
        ([datetime.date(2020, 3, 4), "30/12/2020"], "swapped day and month"),
        (["2020-12-31 10:00Z", "2020-12-31 10:00"], "time zone"),
    ],
)
def test_doubtful_dates_are_refused(values, message):
    with pytest.raises(ValueError, match=message):
        as_dates(pd.Series(values), "d")


def test_an_order_settles_them():
    for order, month in (("dmy", 2), ("mdy", 1), ("%m/%d/%Y", 1)):
        assert as_dates(pd.Series(["01/02/2020"]), "d", order)[0].month == month
    for order in ("dmy", "%d/%m/%y"):
        with pytest.warns(UserWarning, match="read as 1965 to 2020"):
            as_dates(pd.Series(["01/02/20", "01/02/65"]), "d", order)
    with pytest.raises(ValueError, match="'31/12/2020' cannot be read"):
        as_dates(pd.Series(["31/12/2020"]), "d", "mdy")


def test_a_placeholder_date_is_warned_of():
    with pytest.warns(UserWarning, match="9999-12-31"):
        as_dates(pd.Series(["2020-01-31", "9999-12-31"]), "d")


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%m%d%Y"])
def test_dates_as_numbers(form):
    digits = DAYS.dt.strftime(form)
    for values in (digits, digits.astype(float), digits.astype(float).astype("Int64")):
        assert looks_like_date_numbers(values)
        same(from_date_numbers(values, "d"), DAYS)


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ([202001, 201912], "not whole dates"),
        ([200131, 191230, 180115, 170620, 160704], "not whole dates"),
        (np.float32([20200115, 20190301]), "single precision"),
        ([1022020, 3042020], "cannot be told apart"),
        ([20200131, 20200130, 20200129, 99999999], "99999999 cannot be read"),
    ],
)
def test_doubtful_date_numbers_are_seen_and_refused(numbers, message):
    assert looks_like_date_numbers(pd.Series(numbers))
    with pytest.raises(ValueError, match=message):
        from_date_numbers(pd.Series(numbers), "d")


def test_counts_of_days_or_seconds_are_no_date_numbers():
    random = np.random.default_rng(0)
    for low, high in ((0, 400), (1990, 2020), (20101, 20131), (4e4, 45e3), (1e5, 1e6), (0, 1e8)):
        assert not looks_like_date_numbers(pd.Series(random.integers(low, high, 50)))
