"""Firth's penalty, against a direct maximisation."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcr
from jaxcr.engine.resampling import replication
from tests.support import close, direct_tails, repeated

FORMULA, NEW = "Surv(months, event) ~ x + rare", {"x": [0, 0], "rare": [0, 1]}


@pytest.fixture
def data(cohort):
    """No row of the rare level has the cause."""
    return cohort.assign(rare=1 * ((cohort.index % 12 == 0) & (cohort["event"] != 1)))


def firth(data, model=jaxcr.cox, **options):
    return model(FORMULA, data, cause=1, penalty="firth", **options)


class Direct:
    """The penalised likelihood, from each row's share in the risk set of each event."""

    def __init__(self, data, model=jaxcr.cox, weights=None):
        time, event = data["months"].to_numpy(), data["event"].to_numpy()
        w = np.ones(len(data)) if weights is None else weights / weights[event == 1].mean()
        tails, shares, self.sizes = direct_tails(time, event, w), [], []
        for t in np.unique(time[event == 1]):
            tied = (time == t) & (event == 1)
            for step in np.arange(tied.sum()) / tied.sum():
                more = -step * tied if model is jaxcr.cox else (event > 1) * (time < t) * tails(t)
                shares.append(w * ((time >= t) + more))
                self.sizes.append(w[tied].mean())
        self.x, self.shares = data[["x", "rare"]].to_numpy(), np.array(shares)
        self.observed = (w * (event == 1)) @ self.x

    def information(self, b):
        risks = self.shares * np.exp(self.x @ b)
        risks /= risks.sum(1, keepdims=True)
        means = risks @ self.x
        return self.x.T * (self.sizes @ risks) @ self.x - means.T * self.sizes @ means

    def loglik(self, b):
        return self.observed @ b - self.sizes @ np.log(self.shares @ np.exp(self.x @ b))

    def penalised(self, b):
        return self.loglik(b) + np.linalg.slogdet(self.information(b))[1] / 2

    def maximum(self):
        def slope(b):
            return [self.penalised(b + h) - self.penalised(b - h) for h in 1e-4 * np.eye(2)]

        return optimize.root(slope, optimize.minimize(lambda b: -self.penalised(b), [0, 0]).x).x

    def profile(self, rare):
        best = optimize.minimize_scalar(lambda x: -self.penalised(np.array([x, rare])))
        return 2 * (self.penalised(self.maximum()) + best.fun)


def test_the_warning_of_separation_points_to_the_penalty(data):
    with pytest.warns(UserWarning, match='separation.*penalty="firth"'):
        jaxcr.cox(FORMULA, data, cause=1)


@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
@pytest.mark.parametrize("weights", [None, "w"])
def test_equals_a_direct_maximisation(data, model, weights):
    fit = firth(data, model, weights=weights)
    close(fit.coef, Direct(data, model, weights and data[weights].to_numpy()).maximum())
    assert fit.converged and "'rare' would have no finite estimate" in repr(fit)


def test_a_separated_term_has_the_profiles_interval_and_test(data):
    fit, direct = firth(data), Direct(data)
    close(fit.vcov, np.linalg.inv(direct.information(direct.maximum())))
    close(fit.loglik, direct.loglik(direct.maximum()))
    plain, rare = fit.tidy(0.9).itertuples()
    close(
        [direct.profile(x) for x in (rare.conf_low, rare.conf_high)], [stats.chi2.isf(0.1, 1)] * 2
    )
    close(rare.p_value, stats.chi2.sf(direct.profile(0), 1))
    close(plain.conf_high, plain.estimate + stats.norm.isf(0.05) * plain.std_error)
    close(fit.tidy(0.9, exponentiate=True)["conf_high"], np.exp([plain.conf_high, rare.conf_high]))
    assert "profile likelihood" in jaxcr.compare(fit).notes[0]


def test_robust_errors_do_not_vanish_under_separation(data):
    fit, robust = firth(data), firth(data, cluster="pair")
    close(robust.se / fit.se, [1, 1], 0.15)
    close(jaxcr.derive(lambda b: b, robust).tidy()["std_error"], robust.se)
    hazards = fit.predict(NEW, 6, kind="cumulative_hazard").tidy()
    common, rare = hazards["std_error"] / hazards["estimate"]
    assert common < 0.2
    close(rare / fit.se["rare"], 1, 0.05)


def test_robust_errors_without_separation_are_the_influence_of_each_unit(data):
    data = data.assign(rare=data["a"])
    fit, b = firth(data, cluster="centre"), Direct(data).maximum()

    def shifted(centre, step):
        """More of a centre's rows, with the penalty as strong as before."""
        weights = 1 + step * (data["centre"] == centre).to_numpy()
        direct, scale = Direct(data, weights=weights), weights[data["event"] == 1].mean()
        loglik, direct.loglik = direct.loglik, lambda b: scale * loglik(b)
        return direct.maximum()

    slopes = [(shifted(x, 1e-3) - shifted(x, -1e-3)) / 2e-3 for x in (1, 2, 3)]
    close(fit.coef, b)
    close(fit.se, np.sqrt(np.square(slopes).sum(0)), 1e-5)
    assert "separat" not in repr(fit)


def test_counts_order_and_units(data):
    data = data[:140]
    expected = firth(repeated(data)).tidy().iloc[:, 2:]
    close(firth(data[::-1], counts="k").tidy().iloc[:, 2:], expected)
    scaled = firth(data.assign(x=1e4 * data["x"] + 1e5, w=1000 * data["w"]), weights="w")
    close(scaled.coef * [1e4, 1], firth(data, weights="w").coef)


def test_replicates_are_refits_and_warn_that_they_vary_too_little(data):
    with pytest.warns(UserWarning, match="so is every resample"):
        boot = pickle.loads(pickle.dumps(firth(data))).bootstrap(4)
    close(boot.replicates.loc[2], Direct(data.iloc[boot.indices(2)]).maximum())


@pytest.mark.filterwarnings("ignore:.*so is every resample")
@pytest.mark.parametrize("model", [jaxcr.cox, jaxcr.fine_gray])
def test_replicates_stay_on_a_device(data, model, monkeypatch):
    monkeypatch.setattr(replication, "stays_on_device", lambda _: True)
    monkeypatch.setattr(replication.Job, "_with_the_host", None)
    boot = firth(data, model).bootstrap(8)
    close(boot.replicates, [firth(data.iloc[boot.indices(b)], model).coef for b in range(8)])


def test_a_replicate_that_lacks_the_level_fails(data):
    row = data.index[data["rare"] == 1][0]
    with pytest.warns(UserWarning) as caught:
        boot = firth(data.assign(rare=1 * (data.index == row))).bootstrap(8)
    assert "replicates failed" in str(caught[-1].message)
    lacks_it = [row not in boot.indices(b) for b in range(8)]
    assert boot.replicates.isna().any(axis=1).tolist() == lacks_it


def test_cross_validation_refits_with_the_penalty(data):
    risks = data["x"] * np.nan
    for _, rows in data.groupby("centre"):
        fit = firth(data.drop(rows.index), jaxcr.fine_gray)
        risks[rows.index] = fit.predict(rows, 6).estimate.to_numpy()
    models = {"refitted": firth(data, jaxcr.fine_gray), "by hand": risks}
    scores = jaxcr.score(models, data, 6, cause=1, folds="centre").estimate
    close(scores["refitted"], scores["by hand"])


def test_refusals(data):
    fit = firth(data)
    with pytest.raises(ValueError, match="a penalised one is not"):
        jaxcr.likelihood_ratio(jaxcr.cox("Surv(months, event) ~ x", data, cause=1), fit)
    # The one row of the level leaves before any event.
    early = data.assign(
        rare=1 * (data.index == 0), months=data["months"].mask(data.index == 0, 0.1)
    )
    with pytest.raises(ValueError, match="say nothing of 'rare'"):
        firth(early)
