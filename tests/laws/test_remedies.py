"""Law 4: every remedy that a message names runs as written, and gives the right answer."""

import ast
import inspect
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxcr
from tests.laws.changes import COHORT, split
from tests.laws.grid import Study
from tests.support import ROOT, close

S, LATE = "Surv(months, event) ~ ", "Surv(start, months, event) ~ "
D = COHORT.assign(arm=np.where(COHORT["a"] == 1, "drug", "placebo"))
PARTS = split(Study(D)).data
AFTER = D.query("event == 1").eval("start = months").eval("months = start + k").assign(event=2)
STAYS = pd.concat([D.assign(stage=0), AFTER.assign(stage=1)], ignore_index=True)
NEW = {"x": 0.5, "a": 1}
BORN = pd.Timestamp("1950-03-15")
DAYS = D.assign(
    born=19500315, seen=(BORN + pd.to_timedelta(40 * D["k"], "D")).dt.strftime("%Y%m%d").astype(int)
)
RARE = D.assign(
    rare=np.arange(100) < 4, event=D["event"].mask(np.arange(100) < 4, [1, 2, 1, 0] * 25)
)
SEPARATED = D.assign(a=D["a"] * (D["event"] != 1))
SKEWED = D.assign(u=3 * D["a"] + D["z"], three=D["a"] + D["a"] * D["half"])
AGED = D.assign(start=D["entry_months"] + 20.0, months=D["months"] + 20)
# One enters long before the rest, and has an event before any of them comes.
LONE = pd.concat([AGED.head(1).assign(start=10.0, months=15, event=1), AGED], ignore_index=True)
LANDMARK = AGED.query("start <= 22 < months").assign(months=lambda d: d["months"] - 22)
LASSO = jaxcr.elastic_net(0.02)


def cox(right="x + a", data=D, left=S, **options):
    return jaxcr.cox(left + right, data, **{"cause": 1} | options)


def gray(right="x + a", data=D, left=S, **options):
    return jaxcr.fine_gray(left + right, data, cause=1, **options)


def curves(data=D, left=S, right="a", **options):
    return jaxcr.cuminc(left + right, data, **options)


def iptw(data=D, **options):
    return jaxcr.iptw("a ~ x", data, **options)


def exponential(age):
    left = f"Surv(entry + {age}, time + {age}, event) ~ "
    return jaxcr.mixture(left + "a", D, dists="exponential")


def direct(data, left, time, **options):
    return jaxcr.risk_regression(left + "x + a", data, time, cause=1, **options)


def with_own(column):
    """The fit of a column that pandas computed."""
    return lambda: cox("own", D.assign(own=column))


def mean(function):
    x = D["x"].to_numpy()
    return jaxcr.estimate(lambda w: function(w, x), D)


def looped_mean(w, x):
    return jax.lax.while_loop(
        lambda s: s[0] < 1, lambda s: (s[0] + 1, w @ x / w.sum()), (w[0] * 0, 0.0)
    )[1]


class Remedy(NamedTuple):
    words: str  # of the message
    trouble: Callable
    followed: Callable
    right: Callable  # the same answer, by another way


def habit(written, words, followed, column):
    return Remedy(words, partial(cox, written), partial(cox, followed), with_own(column))


def breslow(**options):
    return cox(ties="breslow", **options)


REMEDIES = [
    # Formulas and tables
    habit("factor(k)", "C(column)", "C(k)", D["k"].astype(str)),
    habit("relevel(arm)", "C(column, ref='level')", "C(arm, ref='placebo')", D["a"]),
    habit("cut(x)", "pd.cut(column, [", "pd.cut(x, [-9, 0, 9])", D["x"] > 0),
    habit("ifelse(a, x, 0)", "np.where(condition, a, b)", "np.where(a, x, 0)", D["x"] * D["a"]),
    habit("pmin(x, 0)", "np.minimum(a, b)", "np.minimum(x, 0)", D["x"].clip(upper=0)),
    habit("pmax(x, 0)", "np.maximum(a, b)", "np.maximum(x, 0)", D["x"].clip(lower=0)),
    habit("I(k %in% 1)", "column.isin([1, 2])", "k.isin([1, 2])", D["k"] < 3),
    habit("I(!(x > 0))", "~ for not", "I(~(x > 0))", D["x"] <= 0),
    habit("I(x^2)", "Write **", "I(x**2)", D["x"] ** 2),
    habit(
        "I(x > 0 & a == 1)",
        "(a > 1) & (b == 2)",
        "I((x > 0) & (a == 1))",
        (D["x"] > 0) & (D["a"] == 1),
    ),
    Remedy(
        "C(column, Poly)",
        lambda: cox("ordered(a)"),
        lambda: cox("C(a, Poly)"),
        with_own(D["a"] * 2**0.5),
    ),
    Remedy(
        "ns(column, df=3)",
        lambda: cox("rcs(x)"),
        lambda: cox("ns(x, df=3)"),
        lambda: cox("ns(x, 3)"),
    ),
    Remedy(
        'strata="column"',
        lambda: cox("x + strata(a)"),
        lambda: cox("x", strata="a").loglik,
        lambda: sum(
            cox(f"offset({cox('x', strata='a').coef.item()} * x)", x).loglik
            for _, x in D.groupby("a")
        ),
    ),
    Remedy(
        'cluster="column"',
        lambda: cox("x + a + cluster(pair)"),
        lambda: cox(cluster="pair").se,
        lambda: np.linalg.norm(cox().residuals("dfbeta").groupby(D["pair"]).sum(), axis=0),
    ),
    Remedy(
        "use center() or scale()",
        lambda: cox("I(x - x.mean())").linear_predictor(NEW),
        lambda: cox("center(x)").linear_predictor(NEW),
        lambda: cox("x").linear_predictor(NEW),
    ),
    Remedy(
        "pandas.to_numeric",
        lambda: cox("x", D.assign(x=D["x"].astype(str))),
        with_own(pd.to_numeric(D["x"].astype(str))),
        lambda: cox("x"),
    ),
    Remedy(
        ".str.strip().str.lower()",
        lambda: cox("arm", D.assign(arm=D["arm"].mask(D["x"] > 0, D["arm"].str.title() + " "))),
        with_own(D["arm"].mask(D["x"] > 0, D["arm"].str.title() + " ").str.strip().str.lower()),
        lambda: cox("arm"),
    ),
    Remedy(
        'pandas.to_datetime(column, format="%Y%m%d")',
        lambda: cox("I(seen - born)", DAYS),
        lambda: cox(
            "I(seen - born)",
            DAYS.assign(**{x: pd.to_datetime(DAYS[x], format="%Y%m%d") for x in ("seen", "born")}),
        ),
        with_own(40 * D["k"]),
    ),
    Remedy(
        "Surv(end - start, event)",
        lambda: cox(data=DAYS, left="Surv(seen, event) ~ "),
        lambda: cox(data=DAYS, left="Surv(seen - born, event) ~ "),
        lambda: cox(left="Surv(k, event) ~ "),
    ),
    Remedy(
        "pandas.cut",
        lambda: curves(right="x"),
        lambda: curves(D.assign(a=pd.cut(D["x"], [-9, 0, 9]))).at(6),
        lambda: curves(D.assign(a=D["x"] > 0)).at(6),
    ),
    Remedy(
        "censored=",
        lambda: cox(data=D.assign(event=D["event"].astype(str)), cause="1"),
        lambda: cox(data=D.assign(event=D["event"].astype(str)), censored="0", cause="1"),
        cox,
    ),
    Remedy(
        'missing="drop"',
        lambda: cox(data=D.assign(x=D["x"].where(D["k"] > 1))),
        lambda: cox(data=D.assign(x=D["x"].where(D["k"] > 1)), missing="drop"),
        lambda: cox(data=D[D["k"] > 1]),
    ),
    # Weights and units
    Remedy(
        "fractions as weights=",
        lambda: breslow(counts=D["k"] / 2),
        lambda: breslow(weights=D["k"] / 2),
        lambda: breslow(counts="k"),
    ),
    Remedy(
        "weights.to_numpy()",
        lambda: cox(weights=D["w"].reset_index(drop=True)),
        lambda: cox(weights=D["w"].to_numpy()),
        lambda: cox(weights="w"),
    ),
    Remedy("Drop cluster=", lambda: cox(cluster="one"), cox, lambda: cox(cluster="person")),
    Remedy(
        "and cluster= their group",
        lambda: cox(id="pair"),
        lambda: cox(id="person", cluster="pair"),
        lambda: cox(cluster="pair"),
    ),
    Remedy(
        "Pass id=",
        lambda: cox(data=PARTS, left=LATE, cause=None).standardize("a", 6),
        lambda: cox(data=PARTS, left=LATE, cause=None, id="person").standardize("a", 6),
        lambda: cox(cause=None).standardize("a", 6),
    ),
    Remedy(
        "same id= to iptw",
        lambda: cox(data=PARTS, left=LATE, cluster="person", weights=iptw(PARTS)),
        lambda: cox(data=PARTS, left=LATE, id="person", weights=iptw(PARTS, id="person")),
        lambda: cox(weights=iptw()),
    ),
    Remedy(
        "or a cluster=",
        lambda: cox(data=PARTS, left=LATE, weights=iptw(PARTS, id="person")),
        lambda: cox(data=PARTS, left=LATE, cluster="person", weights=iptw(PARTS, id="person")).se,
        lambda: cox(weights=iptw()).se,
    ),
    Remedy(
        "same counts= to iptw",
        lambda: curves(counts="k", weights=iptw()),
        lambda: curves(counts="k", weights=iptw(counts="k")).at(6),
        lambda: curves(weights=iptw(counts="k").values * D["k"]).at(6),
    ),
    Remedy(
        "index still names the same rows, their .values",
        lambda: cox(data=D[::-1], weights=iptw()),
        lambda: cox(data=D[::-1], weights=iptw().values),
        lambda: cox(weights=iptw()),
    ),
    Remedy(
        'trim=, estimand="overlap"',
        lambda: jaxcr.iptw("a ~ u", SKEWED),
        lambda: jaxcr.iptw("a ~ u", SKEWED, estimand="overlap").balance()["after"],
        lambda: 0,
    ),
    Remedy(
        "trim= or a",
        lambda: jaxcr.iptw("three ~ u", SKEWED),
        lambda: jaxcr.iptw("three ~ u", SKEWED, trim=0.3, stabilize=False).values.max(),
        lambda: 1 / 0.3,
    ),
    Remedy(
        "\"`the arm` == 'drug' ~ ...\"",
        lambda: jaxcr.iptw("`the arm` ~ x", D.assign(**{"the arm": D["arm"]}), estimand="att"),
        lambda: (
            jaxcr.iptw(
                "`the arm` == 'drug' ~ x", D.assign(**{"the arm": D["arm"]}), estimand="att"
            ).values
        ),
        lambda: iptw(estimand="att").values,
    ),
    Remedy(
        ".weights as weights=",
        lambda: jaxcr.match("a ~ x", D, ratio=2),
        lambda: (
            lambda m: jaxcr.estimate(
                lambda w: w @ (1.0 - m.data["a"].to_numpy()) / w.sum(), m.data, weights=m.weights
            )
        )(jaxcr.match("a ~ x", D, ratio=2)),
        lambda: 2 / 3,
    ),
    # Fits
    Remedy(
        'penalty="firth"',
        lambda: cox("a", SEPARATED),
        lambda: cox("a", SEPARATED, penalty="firth").converged,
        lambda: True,
    ),
    Remedy(
        "use cuminc",
        lambda: gray("1"),
        lambda: curves(right="1").at(6).estimate.sum(),
        lambda: 1 - curves(right="1").survival(6).estimate,
    ),
    Remedy(
        "log(t + 1)",
        lambda: cox(data=D.assign(months=D["months"] - 1), time_varying={"a": jnp.log}),
        lambda: cox(
            data=D.assign(months=D["months"] - 1), time_varying={"a": lambda t: jnp.log(t + 1)}
        ),
        lambda: cox(time_varying={"a": jnp.log}),
    ),
    Remedy(
        "Split the rows at the cut points and fit cox, with id=",
        lambda: gray(time_varying={"a": [3]}, penalty=LASSO),
        lambda: cox(
            "x + I(a * (months <= 3)) + I(a * (months > 3))",
            split(Study(D.assign(person=4 * D["person"] + 1)), [3]).data,
            LATE,
            id="person",
            penalty=jaxcr.elastic_net(1e-9),
        ),
        lambda: cox(time_varying={"a": [3]}),
    ),
    Remedy(
        "contrast(newdata, reference, times=",
        lambda: cox(time_varying={"a": [3]}).linear_predictor(),
        lambda: cox(time_varying={"a": [3]}).contrast({"a": 1}, {"a": 0}, times=[2, 6]),
        lambda: cox(time_varying={"a": [3]}).coef.iloc[1:],
    ),
    Remedy(
        'kind="conditional"',
        lambda: cox().predict(NEW, 6),
        lambda: cox().predict(NEW, 6, kind="conditional"),
        lambda: cox(cause=None).predict(NEW, 6, "conditional").estimate.iloc[0],
    ),
    Remedy(
        'kind="cumulative_hazard"',
        lambda: cox().predict(NEW, 6, "hazard"),
        lambda: cox().predict(NEW, 6, kind="cumulative_hazard"),
        lambda: -np.log1p(-cox().predict(NEW, 6, "conditional").estimate),
    ),
    Remedy(
        "test_terms()",
        lambda: jaxcr.likelihood_ratio(gray("x"), gray()),
        lambda: gray().test_terms()["p_value"][1],
        lambda: gray().tidy()["p_value"][1],
    ),
    Remedy(
        "robust=False",
        lambda: cox(cluster="pair").check_proportional(),
        lambda: cox(cluster="pair").check_proportional(robust=False)["statistic"],
        lambda: cox().check_proportional()["statistic"],
    ),
    Remedy(
        "Fit without cause=",
        lambda: cox().compare_causes(),
        lambda: cox(cause=None).compare_causes()["statistic"],
        lambda: (lambda x: (x.coef[1] - x.coef[2]) ** 2 / (x.se[1] ** 2 + x.se[2] ** 2))(
            cox(cause=None)
        ),
    ),
    Remedy(
        "Leave out optimizer=",
        lambda: cox(penalty="firth", optimizer=object()),
        lambda: cox(penalty="firth").converged,
        lambda: True,
    ),
    # Risks from a later time
    Remedy(
        "not identified. For risks from a later time, pass start=20.",
        lambda: curves(LONE, LATE, "1"),
        lambda: curves(LONE, LATE, "1", start=20).at(26),
        lambda: curves(AGED, LATE, "1").at(26),
    ),
    Remedy(
        "rests on them. For risks from a later time, pass start=20.",
        lambda: cox(data=LONE, left=LATE, cause=None).predict(NEW, 26),
        lambda: cox(data=LONE, left=LATE, cause=None).predict(NEW, 26, start=20),
        lambda: cox(data=AGED, left=LATE, cause=None).predict(NEW, 26),
    ),
    Remedy(
        "do not. For risks from a later time, pass start=1.",
        lambda: exponential(1).predict(NEW, 2),
        lambda: exponential(1).predict(NEW, 2, start=1),
        lambda: exponential(0).predict(NEW, 1),
    ),
    Remedy(
        "for 4 after the start, ask for 26",
        lambda: curves(AGED, LATE, start=22).at(4),
        lambda: curves(AGED.query("start <= 22"), LATE, start=22).at(26),
        lambda: curves(LANDMARK).at(4),
    ),
    Remedy(
        "fit it without cause=, or with start=2",
        lambda: gray().predict(NEW, 6, start=2),
        lambda: gray(start=2).predict(NEW, 6, start=2),
        lambda: gray(data=D[D["months"] > 2]).predict(NEW, 6),
    ),
    Remedy(
        "fit it again with start=2",
        lambda: direct(D, S, 6).predict(NEW, start=2),
        lambda: direct(D, S, 6, start=2).predict(NEW, start=2),
        lambda: direct(D[D["months"] > 2], S, 6).predict(NEW),
    ),
    Remedy(
        "Censoring weights at a horizon need everyone followed from one time",
        lambda: direct(AGED, LATE, 26),
        lambda: direct(AGED, LATE, 26, start=22, id="person"),
        lambda: direct(LANDMARK, S, 4),
    ),
    Remedy(
        "Pass start=, to take those under observation just after that time, and id=",
        lambda: jaxcr.score(cox(data=PARTS, left=LATE, cause=None), PARTS, 6, cause=1),
        lambda: jaxcr.score(
            cox(data=PARTS, left=LATE, cause=None), PARTS, 6, cause=1, start=0, id="person"
        ),
        lambda: jaxcr.score(cox(cause=None), D, 6, cause=1),
    ),
    # Curves and other results
    Remedy(
        'use variance="influence"',
        lambda: curves(variance="aalen", weights="one"),
        lambda: curves(variance="influence", weights="one").at(6).tidy()["std_error"],
        lambda: curves().at(6).tidy()["std_error"],
    ),
    Remedy(
        "Drop conditional=True",
        lambda: curves(conditional=True).time_free(6),
        lambda: curves().time_free(6),
        lambda: 6 - curves().time_lost(6).estimate.groupby("group").sum(),
    ),
    Remedy(
        "Pass cause= to contrast",
        lambda: jaxcr.benefit_risk(*[curves().contrast(6)] * 2),
        lambda: jaxcr.benefit_risk(*(curves().contrast(6, cause=x) for x in (1, 2))).estimate.iloc[
            :2
        ],
        lambda: curves().contrast(6, "nnt"),
    ),
    Remedy(
        "or pass these weights to cuminc",
        lambda: jaxcr.doubly_robust(cox(cause=None), iptw(estimand="overlap"), 6),
        lambda: curves(weights=iptw(estimand="overlap")).at(6),
        lambda: curves(weights=(D["a"] - iptw().propensity).abs()).at(6),
    ),
    Remedy(
        "pass the table too, as data=",
        lambda: jaxcr.doubly_robust(cox(cause=None), iptw(), 6, censoring="z"),
        lambda: jaxcr.doubly_robust(cox(cause=None), iptw(), 6, censoring="z", data=D),
        lambda: jaxcr.doubly_robust(
            cox(cause=None), jaxcr.iptw("a ~ I(x + 0 * z)", D), 6, censoring="z"
        ),
    ),
    Remedy(
        'scheme="bayesian"',
        lambda: cox("x + rare", RARE).bootstrap(32),
        lambda: cox("x + rare", RARE).bootstrap(32, scheme="bayesian").failed,
        lambda: 0,
    ),
    Remedy(
        "with jax.numpy",
        lambda: mean(lambda w, x: np.average(x, weights=w)),
        lambda: mean(lambda w, x: jnp.average(x, weights=w)),
        D["x"].mean,
    ),
    Remedy(
        ".bootstrap().tidy()",
        lambda: mean(looped_mean).tidy(),
        lambda: mean(looped_mean).bootstrap(8).tidy()["std_error"],
        lambda: np.std(
            [D["x"].iloc[cox().bootstrap(8).indices(b)].mean() for b in range(8)], ddof=1
        ),
    ),
    Remedy(
        "use multistate",
        lambda: curves(STAYS, LATE, id="person"),
        lambda: jaxcr.multistate(LATE + "a", STAYS, id="person").at(6).estimate[:, "initial"],
        lambda: curves().survival(6),
    ),
    Remedy(
        "cox with state=",
        lambda: cox(data=STAYS, left=LATE, id="person", cause=None).predict(NEW, 6),
        lambda: (
            cox(data=STAYS, left=LATE, id="person", cause=None, state="stage")
            .predict(NEW | {"stage": 0}, 6)
            .estimate[:, 0]
        ),
        lambda: cox(cause=None).predict(NEW, 6, "survival"),
    ),
    Remedy(
        'outcome="Surv(time, event)"',
        lambda: jaxcr.score(D["risk"], D, 6, cause=1),
        lambda: jaxcr.score(D["risk"], D, 6, cause=1, outcome="Surv(months, event)").estimate.iloc[
            -1
        ],
        lambda: curves(right="1").at(6).estimate.iloc[0] / D["risk"].mean(),
    ),
    Remedy(
        "data.loc[data.index.repeat(counts)]",
        lambda: jaxcr.score(gray(counts="k"), D, 6, cause=1, folds=3),
        lambda: (lambda d: jaxcr.score(gray(data=d), d, 6, cause=1, folds=3))(
            D.loc[D.index.repeat(D["k"])]
        ),
        lambda: (lambda d: jaxcr.score(gray(data=d), d, 6, cause=1, folds=3))(
            D.loc[D.index.repeat(D["k"])].reset_index()
        ),
    ),
]


def message_of(trouble):
    strictly = warnings.catch_warnings(action="error", category=UserWarning)
    with strictly, pytest.raises((ValueError, TypeError, UserWarning)) as caught:
        trouble()
    return str(caught.value)


@pytest.mark.parametrize("remedy", REMEDIES, ids=lambda x: x.words)
def test_a_remedy_runs_and_gives_the_right_answer(remedy):
    assert remedy.words in message_of(remedy.trouble)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        answers = (remedy.followed(), remedy.right())
    close(*(getattr(x, "estimate", x) for x in answers))


def test_fixed_weights_are_not_advised_for_rows_that_were_renumbered():
    table = D.reset_index(drop=True)
    moved = table.sort_values("x", ignore_index=True)
    assert message_of(lambda: cox(data=moved, weights=iptw(table))).endswith("on this same table.")


def messages():
    """Every sentence in the package's code, docstrings apart."""
    for path in (ROOT / "jaxcr").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {x.value for x in nodes if isinstance(x, ast.Expr)}
        texts = (str(x.value) for x in nodes if isinstance(x, ast.Constant) and x not in docstrings)
        yield from (x for x in texts if re.search(r"[a-z]+ [a-z]+ [a-z]+", x))


def test_no_message_names_a_keyword_or_a_method_that_does_not_exist():
    source = [ast.parse(x.read_text("utf-8")) for x in (ROOT / "jaxcr").rglob("*.py")]
    public = [
        x
        for tree in source
        for x in ast.walk(tree)
        if isinstance(x, ast.FunctionDef) and x.name[0] != "_"
    ]
    keywords = {
        x.arg for function in public for x in ast.walk(function.args) if isinstance(x, ast.arg)
    }
    keywords |= set(inspect.signature(pd.to_datetime).parameters)
    keywords |= {"ref", "fill_value"}  # of C, and of pandas's shift
    methods = {x.name for x in public} | {
        x for owner in (pd, pd.Series, str, np, jax, optax) for x in dir(owner)
    }
    text = "\n".join(messages())
    in_flags = {"sex", "age"}  # the examples of --reference and --label
    assert set(re.findall(r"(?<![-\w])([a-z_]{2,})=(?!=)", text)) - keywords == in_flags
    assert set(re.findall(r"\.([a-z_]+)\(", text)) - methods == {"get_context"}
