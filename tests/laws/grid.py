"""The grid's two axes: every analysis, and every shared keyword and design.

A new function joins by a line in `ANALYSES`, and a new keyword by one in `KEYWORDS`. The table in
docs/reference.md comes from them.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcr

TIMES = [2, 6, 12]
LATE, SPLIT = "delayed entry", "split rows"


@dataclass(frozen=True)
class Study:
    """A table and the keywords to analyse it with. `person` names whose row it is."""

    data: pd.DataFrame
    options: dict = field(default_factory=dict)
    keywords: set = field(default_factory=set)  # all that its analysis takes
    left: str = "Surv(months, event)"
    right: str = "x + a"
    new: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"x": [-1, 0.5], "a": [0, 1]}))
    form: Callable | None = None  # rewrites each table just before jaxcr gets it

    def passed(self, rows=None):
        rows = self.data if rows is None else rows
        return rows if self.form is None else self.form(rows)

    def given(self, **options):
        return replace(self, options=self.options | options)

    def assign(self, **columns):
        return replace(self, data=self.data.assign(**columns))

    def with_rows(self, rows):
        return replace(self, data=rows)

    def only(self, function):
        """Those of the options that a function takes."""
        kept = {k: x for k, x in self.options.items() if k in parameters(function)}
        return replace(self, options=kept)

    def run(self, function, right=None, *arguments, **options):
        formula = f"{self.left} ~ {right or self.right}"
        return function(formula, self.passed(), *arguments, **options | self.options)

    def on_treatment(self, function, **options):
        confounders = self.right.replace("+ a", "").replace("* a", "")
        return function(f"a ~ {confounders}", self.passed(), **options | self.options)


def parameters(function):
    return set(inspect.signature(function).parameters)


def keywords_of(function):
    every = inspect.signature(function).parameters.values()
    return [x.name for x in every if x.kind is x.KEYWORD_ONLY]


def with_risks(study, fit):
    if "time_varying" in study.options:  # its risks and errors take long to compile
        return [fit.coef]
    new = study.passed(study.new.assign(half=1, one=1))
    return [fit, fit.predict(new, TIMES[1]), fit.standardize("a", TIMES[1])]


def fitted(function, *arguments, **options):
    """A fit, its predictions and its standardized risks."""
    return lambda s: with_risks(s, s.run(function, None, *arguments, **options))


def cox(s):
    """Also its direct and separable effects."""
    found = fitted(jaxcr.cox)(s)
    ways = [{"kind": "conditional"}, {"separable": 1}] if len(found) > 1 else []
    return found + [found[0].standardize("a", TIMES[1], **x) for x in ways]


def parametric(s):
    """It has no inner knots, since a refit would move them and a replicate does not."""
    return with_risks(s, s.run(jaxcr.parametric, df=1))


def firth(s):
    """Its errors take long to compile, and test_firth.py holds them true."""
    return [s.run(jaxcr.cox, cause=1, penalty="firth").coef]


def curves(s, **options):
    found = s.run(jaxcr.cuminc, "a", **options)
    ratio, lost = found.contrast(TIMES[1], "ratio"), found.time_lost(TIMES[2])
    return [found.at(TIMES), found.risk_table([0, *TIMES]), lost, ratio]


def rates(s):
    found = s.run(jaxcr.rates, "a", cuts=TIMES[1], per=100)
    return [found, found.contrast()]


def mean_count(s):
    """Each person has one event at most, so after it they count as censored."""
    is_split = s.options.get("cluster") == "person"
    rows = s.assign(row=pd.factorize(s.data["person"])[0] if is_split else range(len(s.data)))
    found = rows.given(id=s.options.get("id", "row")).run(jaxcr.mean_count, "a", terminal=2)
    return [found.at(TIMES), found.risk_table([0, *TIMES]), found.contrast(TIMES[1], "ratio")]


def weighted_curves(s):
    weights = s.only(jaxcr.iptw).on_treatment(jaxcr.iptw)
    found = s.run(jaxcr.cuminc, "a", weights=weights)
    return [found.at(TIMES), by_person(s, weights.values), weights.balance()]


def structural(s):
    """Those with a high z change their treatment at a second visit."""
    rows = s.data.assign(subject=range(len(s.data)), begin=0)
    if "counts" in s.options and not isinstance(counts := s.options["counts"], str):
        rows, s = rows.assign(given=counts), s.given(counts="given")
    goes_on = rows["months"] > TIMES[0]
    first = rows.assign(
        months=rows["months"].clip(upper=TIMES[0]), event=rows["event"].mask(goes_on, 0)
    )
    if "censored" in s.options:
        first["event"] = first["event"].mask(goes_on, s.options["censored"][0])
    second = rows[goes_on].assign(begin=TIMES[0], a=lambda d: abs(d["a"] - (d["z"] > 0.5)))
    s = s.with_rows(pd.concat([second, first], ignore_index=True)).given(id="subject")
    weights = s.only(jaxcr.iptw).on_treatment(jaxcr.iptw, time="begin")
    fit = replace(s, left="Surv(begin, months, event)").run(jaxcr.cox, "a", weights=weights)
    return [fit, fit.predict(s.passed(s.new), TIMES[1]).estimate, weights.balance()]


def matched(s):
    found = s.on_treatment(jaxcr.match, caliper=0.5)
    return [found.data.set_index("person")["pair"].sort_index().reset_index(), found.balance()]


def doubly_robust(s):
    fit = s.only(jaxcr.cox).run(jaxcr.cox)
    weights = s.only(jaxcr.iptw).on_treatment(jaxcr.iptw)
    own = s.only(jaxcr.doubly_robust).options
    return [jaxcr.doubly_robust(fit, weights, TIMES, data=s.passed(), **own)]


def benefit_risk(s):
    found = s.run(jaxcr.cuminc, "a")
    return [jaxcr.benefit_risk(*(found.contrast(TIMES[1], cause=x) for x in (1, 2)))]


def scores(s):
    risks = s.data["risk"].sample(frac=1, random_state=0)  # paired by its labels
    risks = risks if s.form is None else s.passed()["risk"]
    found = jaxcr.score(risks, s.passed(), TIMES[1], outcome=s.left, **{"cause": 1} | s.options)
    return [found.calibration(2), found.net_benefit(0.3), found]


def own_scores(s):
    """The fit lends its keywords."""
    own = {k: x for k, x in s.options.items() if k.startswith("censoring")}
    fit = s.only(jaxcr.cox).run(jaxcr.cox)
    return [jaxcr.score(fit, s.passed(s.data.iloc[::-1]), TIMES[1], cause=1, **own)]


def landmarks(s):
    stacked = s.run(jaxcr.landmarks, None, [0, TIMES[0]], TIMES[2])
    again = {k: x for k, x in s.options.items() if k != "id"}
    first = stacked[stacked["landmark"] == 0]
    curves = jaxcr.cuminc("Surv(time, event) ~ a", first, **again)
    options = {"cause": 1, "strata": "landmark", "cluster": stacked.columns[0]}
    return [curves.at(TIMES), jaxcr.cox("Surv(time, event) ~ x + a", stacked, **options | again)]


def in_states(s, function, right=None):
    """Some start in state 1, so that rows lead into a state that others leave."""
    s = s.assign(stage=(s.data["z"] > 0).astype(int), row=range(len(s.data)))
    return s.run(function, right, state="stage", id="row")


def state_probabilities(s):
    found = in_states(s, jaxcr.multistate, "a")
    early, late = (found.time_in_state(x).estimate.to_numpy() for x in TIMES[::2])
    return [late - early, found.at(TIMES)]


def transitions(s):
    fit = in_states(s, jaxcr.cox)
    return [fit, fit.predict(s.passed(s.new.assign(half=1, one=1, stage=0)), TIMES[1]).estimate]


def stays(s):
    rows = s.data.assign(
        ill=s.data["months"].where(s.data["event"] == 1), dead=s.data["event"] == 2
    )
    wide = s.passed(rows.drop(columns=["event", "start"], errors="ignore"))
    built = jaxcr.stays(wide, {1: "ill", 2: ("months", "dead")}, {0: [1, 2]}, id="person")
    found = jaxcr.multistate("Surv(start, stop, event) ~ a", built, id="person", state="state")
    return [found.at(TIMES)]


def mean(s):
    x = s.data["x"].to_numpy(float)
    return [jaxcr.estimate(lambda w: jnp.dot(w, x) / w.sum(), s.passed(), **s.options)]


def by_person(s, values):
    """Each person's least and greatest value, which agree however many rows they have."""
    if s.form is not None:  # which may have replaced the index
        return pd.DataFrame(np.asarray(values))
    groups = pd.DataFrame(values).groupby(s.data["person"])
    return pd.concat([groups.min(), groups.max()])


class Analysis(NamedTuple):
    function: Callable
    run: Callable[[Study], list]  # gives Estimates or tables
    through: tuple[
        Callable, ...
    ] = ()  # the functions whose results it reads, if they take a keyword
    refuses: dict[str, str] = {}  # noqa: RUF012  designs, and words of the reason
    lacks: tuple[str, ...] = ()  # keywords that it takes, but not for this use
    is_model_based: bool = False  # whether weights and clusters change its kind of error

    def takes(self, name):
        if name in (LATE, SPLIT):
            return name not in self.refuses
        if name in self.lacks:
            return False
        return any(name in parameters(x) for x in (self.function, *self.through))


FROM_ZERO = dict.fromkeys([LATE, SPLIT], "delayed entry.*Pass start=")
NO_TIMES = dict.fromkeys([LATE, SPLIT], "")  # it reads no follow-up
OF_HAZARDS = ("cause", "time_varying", "optimizer", "by_cause")
OF_CENSORING = ("censoring", "censoring_groups")
LASSO = jaxcr.elastic_net(0.02)

ANALYSES = {
    "cuminc": Analysis(jaxcr.cuminc, curves),
    "conditional": Analysis(jaxcr.cuminc, lambda s: curves(s, conditional=True)[:1]),
    "gray_test": Analysis(
        jaxcr.gray_test, lambda s: [s.run(jaxcr.gray_test, "a")], is_model_based=True
    ),
    "logrank_test": Analysis(
        jaxcr.logrank_test, lambda s: [s.run(jaxcr.logrank_test, "a")], is_model_based=True
    ),
    "describe": Analysis(jaxcr.describe, lambda s: [s.run(jaxcr.describe, by="a").tidy()]),
    "rates": Analysis(jaxcr.rates, rates, is_model_based=True),
    "mean_count": Analysis(jaxcr.mean_count, mean_count),
    "cox": Analysis(jaxcr.cox, cox, lacks=("cause",), is_model_based=True),
    "multistate": Analysis(jaxcr.multistate, state_probabilities),
    "transitions": Analysis(jaxcr.cox, transitions, lacks=OF_HAZARDS, is_model_based=True),
    "fine_gray": Analysis(jaxcr.fine_gray, fitted(jaxcr.fine_gray, cause=1)),
    "firth": Analysis(jaxcr.cox, firth, lacks=("optimizer", "time_varying")),
    "lasso": Analysis(
        jaxcr.fine_gray,
        fitted(jaxcr.fine_gray, cause=1, penalty=LASSO),
        lacks=("optimizer", "time_varying"),
    ),
    "parametric": Analysis(
        jaxcr.parametric, parametric, lacks=("cause", "time_varying"), is_model_based=True
    ),
    "mixture": Analysis(
        jaxcr.mixture, fitted(jaxcr.mixture, dists="exponential"), is_model_based=True
    ),
    "risk_regression": Analysis(
        jaxcr.risk_regression,
        lambda s: fitted(jaxcr.risk_regression, TIMES[1], cause=1)(s),
        refuses=FROM_ZERO,
    ),
    "pseudo_values": Analysis(
        jaxcr.pseudo_values,
        lambda s: [by_person(s, s.run(jaxcr.pseudo_values, "a", TIMES, cause=1))],
        refuses=FROM_ZERO,
    ),
    "iptw": Analysis(jaxcr.iptw, weighted_curves, (jaxcr.cuminc,), lacks=("weights",)),
    "iptw over time": Analysis(
        jaxcr.iptw, structural, (jaxcr.cuminc,), NO_TIMES, ("weights", "id", "start", *OF_CENSORING)
    ),
    "match": Analysis(jaxcr.match, matched, refuses=NO_TIMES),
    "doubly_robust": Analysis(
        jaxcr.doubly_robust, doubly_robust, (jaxcr.cox,), FROM_ZERO, ("weights", "id", *OF_HAZARDS)
    ),
    "benefit_risk": Analysis(jaxcr.benefit_risk, benefit_risk, (jaxcr.cuminc,)),
    "score": Analysis(jaxcr.score, scores, refuses=FROM_ZERO),
    "score of a fit": Analysis(jaxcr.score, own_scores, (jaxcr.cox,), FROM_ZERO, OF_HAZARDS),
    "landmarks": Analysis(jaxcr.landmarks, landmarks),
    "stays": Analysis(jaxcr.stays, stays, refuses=NO_TIMES, lacks=("id",)),
    "estimate": Analysis(jaxcr.estimate, mean, refuses=NO_TIMES),
}
NOT_ANALYSES = {"load", "compare", "derive", "elastic_net", "likelihood_ratio", "pool", "read"}
NOT_ANALYSES |= {"monte_carlo"}

KEYWORDS = {
    "cause": None,
    "censored": None,
    "combine": None,
    "missing": None,
    "weights": "w",
    "counts": "k",
    "cluster": "pair",
    "id": "person",
    "start": 1,
    "state": None,
    "strata": "half",
    "censoring": "z",
    "censoring_groups": "half",
    "time_varying": None,
    "penalty": None,
    "optimizer": None,
    **dict.fromkeys(("by_cause", "common", "fixed", "prior", "dists", "scale", "shape")),
}
"""Each with a value that changes the result, if the laws are to be tried beside it too."""


def beside(name, *left_out):
    """Every keyword with a value, and delayed entry, that the analysis takes all at once."""
    takes = ANALYSES[name].takes
    given = (*filter(KEYWORDS.get, KEYWORDS), LATE)
    return tuple(x for x in given if takes(x) and x not in left_out)


def keyword_table():
    """For the manual. Keywords that the same functions take share a row."""
    rows = {}
    for name in (*KEYWORDS, LATE):
        takers = dict.fromkeys(
            f"`{x.function.__name__}`"
            for x in ANALYSES.values()
            if name in keywords_of(x.function) or (name == LATE and x.takes(LATE) and not x.through)
        )
        rows.setdefault(", ".join(takers), []).append(f"`{name}`" if name in KEYWORDS else name)
    lines = [f"| {', '.join(names)} | {takers} |\n" for takers, names in rows.items()]
    return "| keyword or design | functions that take it |\n|---|---|\n" + "".join(lines)


def numbers(results):
    """The estimates and the errors of some results, with their labels."""
    estimates, errors = [], []
    for result in results:
        is_estimates = isinstance(result, jaxcr.Estimates)
        table = pd.DataFrame(result.tidy() if is_estimates else result)
        is_error = table.columns.isin(
            ["std_error", "conf_low", "conf_high", "conf_beyond", "statistic", "p_value"]
        )
        is_error &= np.array([x.kind == "f" for x in table.dtypes])
        estimates.append(table.loc[:, ~is_error])
        errors.append(table.loc[:, is_error])
    return estimates, errors
