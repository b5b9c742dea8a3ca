import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from jaxcr import core
from jaxcr.core import gengamma
from tests.support import close

pytestmark = pytest.mark.usefixtures("x64")
W = np.array([-40, -8, -3, -1, -0.2, -1e-9, 0, 0.05, 0.3, 1, 2, 4, 9, 40])


def exact_logsf(w, q):
    """mpmath's incomplete gamma, or near Q = 0, where its series stall, the density's integral."""
    w, q = mpmath.mpf(w), mpmath.mpf(q)
    if q == 0:
        return mpmath.log(mpmath.ncdf(-w))
    a = 1 / q**2
    if abs(q) > 0.01:
        limits = (a * mpmath.exp(q * w), mpmath.inf) if q > 0 else (0, a * mpmath.exp(q * w))
        return mpmath.log(mpmath.gammainc(a, *limits, regularized=True))

    def log_density(v):
        return (
            mpmath.log(abs(q))
            + a * (mpmath.log(a) + q * v - mpmath.exp(q * v))
            - mpmath.loggamma(a)
        )

    side, peak = (1 if w >= 0 else -1), log_density(w)
    tail = mpmath.quad(
        lambda s: mpmath.exp(log_density(w + side * s) - peak), [0, 1, 14], method="gauss-legendre"
    )
    return peak + mpmath.log(tail) if w >= 0 else mpmath.log1p(-tail * mpmath.exp(peak))


@pytest.mark.parametrize("size", [0, 1e-6, 1e-3, 0.05, 0.35, 0.5, 1, 1.7, 3, 5])
@pytest.mark.parametrize("sign", [1, -1])
def test_log_survival_is_within_1e_9_of_mpmath(size, sign):
    with mpmath.workdps(35):
        expected = np.array([float(exact_logsf(w, sign * size)) for w in W])
    scale = np.maximum(1, np.abs(expected))
    close(gengamma.logsf(np.exp(W), 0.0, 1.0, sign * size) / scale, expected / scale, 1e-9)
    close(gengamma.logcdf(np.exp(-W), 0.0, 1.0, -sign * size) / scale, expected / scale, 1e-9)


def at_one(x):
    return gengamma.logsf(1.0, -x[0], 1.0, x[1])


gradient, hessian = jax.jit(jax.grad(at_one)), jax.jit(jax.hessian(at_one))


@pytest.mark.parametrize("point", [(0, 0.6), (-2, 4.5), (1.5, 2), (3, -5), (-1, -0.3), (0.7, 1e-4)])
def test_derivatives_agree_with_mpmath(point):
    with mpmath.workdps(45):
        h = mpmath.mpf("1e-7")
        f = {
            (i, j): exact_logsf(point[0] + i * h, point[1] + j * h)
            for i in (-1, 0, 1)
            for j in (-1, 0, 1)
        }
        first = [(f[1, 0] - f[-1, 0]) / (2 * h), (f[0, 1] - f[0, -1]) / (2 * h)]
        cross = (f[1, 1] - f[1, -1] - f[-1, 1] + f[-1, -1]) / (4 * h**2)
        second = [
            (f[1, 0] - 2 * f[0, 0] + f[-1, 0]) / h**2,
            cross,
            cross,
            (f[0, 1] - 2 * f[0, 0] + f[0, -1]) / h**2,
        ]
    close(gradient(np.array(point, float)), first, 1e-8)
    close(hessian(np.array(point, float)), second, 1e-7)


def test_smooth_through_the_log_normal():
    for function in (at_one, gradient, hessian):
        below, at, above = (function(np.array([0.4, q])) for q in (-1e-6, 0, 1e-6))
        close(at, (below + above) / 2, 1e-10)
        close(at, above, 1e-5)
    assert abs(gradient(np.array([0.4, 0]))[1]) > 0.1


@pytest.mark.parametrize("q", [-1e-6, 0.0, 1e-6, -4.0, 2.0])
def test_quantile_inverts_the_distribution_function(q):
    p = np.array([1e-9, 0.3, 0.5, 0.999])
    close(gengamma.logcdf(gengamma.quantile(p, 1.0, 3.0, q), 1.0, 3.0, q), np.log(p), 1e-9)


def test_far_tail_of_the_exponential():
    close(gengamma.logsf(1000.0, 0.0, 1.0, 1.0), -1000, 1e-9)
    close(gengamma.logpdf(1000.0, 0.0, 1.0, 1.0) - gengamma.logsf(1000.0, 0.0, 1.0, 1.0), 0, 1e-9)


MU, SIGMA, Q = 0.3, 0.8, -0.7
SCIPY = {
    "gengamma": stats.gengamma(Q**-2, Q / SIGMA, scale=np.exp(MU) * (Q**2) ** (SIGMA / Q)),
    "lognormal": stats.lognorm(SIGMA, scale=np.exp(MU)),
    "weibull": stats.weibull_min(1 / SIGMA, scale=np.exp(MU)),
    "gamma": stats.gamma(SIGMA**-2, scale=np.exp(MU) * SIGMA**2),
    "exponential": stats.expon(scale=np.exp(MU)),
    "loglogistic": stats.fisk(1 / SIGMA, scale=np.exp(MU)),
}


def test_mixture_of_every_family_equals_scipy():
    rng = np.random.default_rng(0)
    time, event, weights = rng.exponential(2, 40), np.arange(40) % 7, rng.random(40)
    entry, logits = time * (rng.random(40) < 0.5) / 3, rng.normal(size=(40, 6))
    time[0] = entry[0] = 0
    share = np.exp(logits) / np.exp(logits).sum(1, keepdims=True)

    def survival(t):
        return (share * np.column_stack([x.sf(t) for x in SCIPY.values()])).sum(1)

    densities = share * np.column_stack([x.pdf(time + (time == 0)) for x in SCIPY.values()])
    terms = np.where(event == 0, survival(time), densities[np.arange(40), event - 1]) / survival(
        entry
    )

    def loglik(mu):
        return core.mixture_loglik(
            logits, mu, SIGMA, Q, time, event, dists=list(SCIPY), entry=entry, weights=weights
        )

    function = jax.jit(jax.value_and_grad(loglik))
    value, slope = function(MU)
    close(value, weights @ np.log(terms), 1e-10)
    close(slope, (function(MU + 1e-5)[0] - function(MU - 1e-5)[0]) / 2e-5)


def test_the_mixture_likelihood_refuses_what_would_broadcast():
    def loglik(time=(1.0, 2.0), **options):
        return core.mixture_loglik(
            np.zeros(1), 0.0, 1.0, 0.0, time, [1, 1], dists="weibull", **options
        )

    for name in ("weights", "entry"):
        with pytest.raises(ValueError, match=f"{name} must have the shape"):
            loglik(**{name: np.ones((2, 1))})
    assert np.isnan(loglik(entry=[0.0, 3.0]))
    close(loglik((0.0, 2.0), weights=[0.0, 1.0]), -2, 1e-12)
