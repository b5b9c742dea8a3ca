"""One study gives one answer, however its table is arranged, named, coded or stored."""

import contextlib
import functools
import warnings

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxcr
from jaxcr.data.formulas.design import build
from jaxcr.data.formulas.groups import read_groups
from jaxcr.models.study.options import Options
from jaxcr.models.study.study import prepare
from tests.support import NEW, REFERENCE, close, repeated

# Few enough that the repeated rows have the same padded shape.
STUDY = pd.read_csv(REFERENCE / "cohort.csv")[["months", "event", "x", "a", "k"]]
STUDY = STUDY[STUDY["k"].cumsum() <= 300].assign(event=lambda d: d["event"].clip(upper=2))
ROLES = ["months", "event", "x", "a", "k"]
SEEDED = functools.partial(settings, derandomize=True, deadline=None, database=None)

NAMES = st.lists(
    st.sampled_from(["center", "C", "np", "class", "CD4+", "CD4-", "a.b", "a b", "it's", "1", "~"])
    | st.text(st.characters(codec="utf-8", exclude_characters="`\0"), min_size=1, max_size=4),
    min_size=5,
    max_size=5,
    unique=True,
)
# Each keeps the order of the levels.
ARMS = [[0, 1], [False, True], [1.0, 2.0], [-5, 10**17], ["no", "yes"], ("placebo", "drug"), (1, 0)]
EVENTS = [[0, 1, 2], [9.0, 3.0, 4.0], ["well", "ill", "lost"], ("z", "y", "x"), (2, 1, 0)]
STORES = {
    "pandas": lambda d: d,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow": lambda d: pyarrow.Table.from_pandas(d, preserve_index=False),
    "polars": lambda d: polars.DataFrame([_polars_column(x, d[x]) for x in d]),
}


def _polars_column(name, values):
    if values.dtype != "category":
        return polars.Series(name, values.tolist())
    order = polars.Enum(
        [f"level {x}" if not isinstance(x, str) else x for x in values.cat.categories]
    )
    return polars.Series(name, order.categories.gather(values.cat.codes.to_numpy()), order)


def recoded(codes, labels):
    """A tuple of labels makes a Categorical."""
    if isinstance(labels, tuple):
        return pd.Categorical.from_codes(codes, list(labels))
    return np.array(labels)[codes]


def answer(name, data, new, names=ROLES, **options):
    time, event, x, arm = (f"`{column}`" for column in names[:4])
    left = f"Surv({time}, {event}) ~ "
    if name == "iptw":
        weights = jaxcr.iptw(f"{arm} ~ {x}", data, counts=options.get("counts"))
        result = jaxcr.cuminc(left + arm, data, weights=weights, **options).at(6)
    elif name == "cuminc":
        result = jaxcr.cuminc(left + arm, data, **options).at([2, 6])
    elif name.endswith("test"):
        return getattr(jaxcr, name)(left + arm, data, **options)["statistic"].to_numpy()
    else:
        options |= {"dists": "weibull"} if name == "mixture" else {}
        fit = getattr(jaxcr, name)(f"{left}scale({x}) + C({arm})", data, **options)
        table = fit.tidy()[["estimate", "std_error"]]
        return np.append(table, fit.predict(new, 6).estimate)
    return result.tidy()[["estimate", "std_error"]].to_numpy()


@functools.cache
def plain_answer(name):
    return answer(name, repeated(STUDY), NEW)


@pytest.mark.parametrize(
    "name", ["cox", "fine_gray", "mixture", "cuminc", "gray_test", "logrank_test", "iptw"]
)
@pytest.mark.filterwarnings("ignore:0 in .* counts as a cause", "ignore:The times are coarse")
@SEEDED(max_examples=8)
@given(
    seed=st.integers(0, 1000),
    is_collapsed=st.booleans(),
    names=NAMES,
    arms=st.sampled_from(ARMS),
    events=st.sampled_from(EVENTS),
    store=st.sampled_from(list(STORES)),
)
def test_one_study_gives_one_answer(name, seed, is_collapsed, names, arms, events, store):
    def rewritten(table):
        table = table.assign(a=recoded(table["a"], arms))
        return STORES[store](table.rename(columns=dict(zip(ROLES, names, strict=True))))

    data = (STUDY if is_collapsed else repeated(STUDY)).sample(frac=1, random_state=seed)
    data = rewritten(data.assign(event=recoded(data["event"], events)))
    censored = "level 2" if (store, events) == ("polars", (2, 1, 0)) else events[0]
    options = {"censored": censored, "counts": names[4] if is_collapsed else None}
    actual = answer(name, data, rewritten(NEW[["x", "a"]]), names, **options)
    close(actual, plain_answer(name), 1e-6)


PIECES = [*"~+-*/:^|()[]{},.`'\"\\=!<>&%@# \n01", "**", "==", "%in%", "x", "a", "months", "é", "\0"]
PIECES += ["Surv(", "Interval(", "I(", "C(", "ns(", "bs(", "Q(", "offset(", "log(", "ref=", "np."]
TEXT = st.lists(st.sampled_from(PIECES), max_size=8).map("".join)


@SEEDED(max_examples=300)
@given(
    st.sampled_from(["{}", "{} ~ x", "Surv({}) ~ x", "Surv(months, {}) ~ a"])
    | st.sampled_from(["{}", "I({})", "x + C(a, {})", "a:{}"]).map(
        "Surv(months, event) ~ ".__add__
    ),
    TEXT,
)
@example("Surv(months, event) ~ {}", "I(``)")
def test_any_formula_gives_a_result_or_a_value_error(frame, text):
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        study = prepare(frame.format(text), STUDY, Options(), takes_intervals=True)
        with contextlib.suppress(ValueError):
            assert len(read_groups(study.right, study.rows.table)[0]) == len(STUDY)
        encoder, matrix = build(study.right, study.rows.table, None, takes_offsets=True)
        assert matrix.shape == (len(STUDY), len(encoder.columns))
        assert np.isfinite(matrix).all()
