"""One cohort with a column of every type, and every kind of term that can be saved."""

import numpy as np
import pandas as pd

from tests.support import REFERENCE

LEFT, TIMES = "Surv(months, event) ~ ", [2, 6, 12]


def _cohort():
    data, random = pd.read_csv(REFERENCE / "cohort.csv"), np.random.default_rng(0)
    size = len(data)
    start = pd.Timestamp("2012-01-01") + pd.to_timedelta(random.integers(0, 2000, size), "D")
    stage = random.choice(["low", "mid", "high"], size)
    return data.assign(
        event=data["event"].clip(upper=2),
        age=(62 + 10 * data["x"]).round(),
        lab=np.exp(data["z"]).mask(random.random(size) < 0.2),
        stage=pd.Categorical(stage, ["low", "mid", "high", "unused"], ordered=True),
        smokes=pd.Series(random.choice(["yes", "no"], size)).mask(random.random(size) < 0.2),
        band=pd.cut(data["z"], [-9, 0, 9]),
        flag=random.random(size) < 0.4,
        start=start,
        zoned=start.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        birth=(start - pd.to_timedelta(random.integers(15000, 30000, size), "D")).as_unit("s"),
        seen=start.as_unit("s"),
        written=start.strftime("%d%b%Y"),
        wait=pd.to_timedelta(random.integers(0, 500, size), "h"),
        **{"CD4 count": data["w"] * 100, "pd": data["k"]},
    )


COHORT = _cohort()
DATA, NEW = COHORT.iloc[:260], COHORT.iloc[260:276].copy()
NEW.loc[NEW.index[:2], "age"] = [DATA["age"].min() - 6, DATA["age"].max() + 7]

TERMS = [
    *("1", "x + a", "x * g", "a:g", "g / x", "(x + z + a)**2", "2:w:z", "`CD4 count`", "flag"),
    *("I(age**2)", "I((age > 60) & (g == 'p'))", "I(~flag | (g != 'q'))", "{-x // 1 + age % 7}"),
    *("I(age > old)", "I(age * settings['rate'])", "I(Q('CD4 count') / 100)", "stage", "band"),
    *("C(centre)", "C(g, ref='q')", "C(g, levels=['r', 'q', 'p'])", "C(g, Treatment('r'))"),
    *("C(g, Sum)", "C(g, Helmert)", "C(g, Diff)", "C(centre, Poly)", "C(age > 60):x"),
    *(
        "C(g, [[1, 0], [0, 2], [-1, -1]])",
        "pd.cut(age, [0, 60, 70, 120]) + pd",
        "pd.qcut(x / 9, 2)",
    ),
    *("pd.cut(age, [-np.inf, 60, np.inf], right=False, labels=['a', 'b'])", "pd.cut(k, 2)"),
    *("pd.cut(k, [1, 2, 3], include_lowest=True)", "pd.qcut(k, 2, labels=False)"),
    *("log(age) + log2(w) + log10(k)", "exp(x) + exp2(z) + exp10(a) + sqrt(w)", "log(age, 3)"),
    *("np.log1p(w) + np.abs(x) + np.tanh(z)", "np.clip(age, 50, np.inf) + np.round(x, 1)"),
    *("np.maximum(x, z) + np.square(w) + sine(x)", "center(age):scale(x)"),
    *("scale(log(age))", "I(center(age)**2 - center(z))", "standardize(x)", "poly(age, 4)"),
    *("poly(age, 2, raw=True)", "ns(age, 3)", "ns(age, knots=[60, 75], boundary_knots=[40, 90])"),
    *("ns(log(age), df=2):a", "bs(age, df=4, extrapolation='extend')", "bs(k, df=2, degree=1)"),
    *("bs(age, df=4, extrapolation='clip')", "bs(age, knots=[60], extrapolation='zero')"),
    *("cr(age, df=3, constraints='center')", "cc(age, df=3, constraints='center')"),
    *("x + offset(log(w))", "offset(z) + offset(a)", "lab.fillna(1.1) + lab.notna()"),
    *("smokes.fillna('unknown')", "lab.combine_first(w) + np.fmin(lab, x)", "g.isin(['p', 'r'])"),
    *("np.where(lab.isna(), x, lab)", "x.where(a == 1, z) + z.mask(a == 1, w)", "k.replace(3, 9)"),
    *("g.map({'p': 'a', 'q': 'b', 'r': 'a'})", "I(k.replace(3, np.nan).fillna(0))"),
    *("I((lab > 1) & lab.notna())", "I(stage >= 'mid') + I(stage.cat.codes)", "flag.astype(int)"),
    *("age.between(55, 65) + x.clip(upper=1)", "np.where(a == 1, g, 'none')", "g.str.upper()"),
    "I(g.map({'p': '1', 'q': '2', 'r': '4'}).astype(float))",
    *("I(start >= '2015-01-01')", "I(zoned >= '2014-01-01 05:00')", "I((start - birth) / 365.25)"),
    *("I((seen - birth) / 365.25)", "I(written >= '2015-01-01')", "wait + I(wait > 9)"),
    *(
        "I(start - '2012-01-01')",
        "I((start - birth).dt.days) + I(start.dt.year) + I(start.dt.month)",
    ),
]
