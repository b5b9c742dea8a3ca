"""The χ² test that several estimates are all zero."""

import numpy as np
from scipy.special import chdtrc, fdtrc


def quadratic_test(
    values: np.ndarray, variance: np.ndarray, df: float = np.inf
) -> dict[str, float]:
    """valuesᵀ·variance⁻¹·values against χ². A singular variance gives NaN.

    Where the variance has `df` degrees of freedom, the reference is Hotelling's T².
    """
    statistic, size = np.nan, len(values)
    if 0 < size <= df and (np.diag(variance) > 0).all():
        scale = np.diag(variance) ** -0.5
        correlation = variance * scale * scale[:, None]
        if np.linalg.eigvalsh(correlation)[0] > 1e-10:
            statistic = float((values * scale) @ np.linalg.solve(correlation, values * scale))
    p_value = chdtrc(size, statistic)
    if np.isfinite(df + statistic):
        p_value = fdtrc(size, df - size + 1, statistic * (df - size + 1) / (size * df))
    return {"statistic": statistic, "df": size, "p_value": p_value}


def pooled_test(values: np.ndarray, variances: np.ndarray, complete_df: float) -> dict[str, float]:
    """D1 of Li, Raghunathan and Rubin (1991), from each imputation's values and their variance."""
    m, size = values.shape
    within = variances.mean(0)
    statistic, df = quadratic_test(values.mean(0), within)["statistic"], np.nan
    if np.isfinite(statistic):
        between = np.atleast_2d(np.cov(values.T))
        increase = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / size
        statistic /= size * (1 + increase)
        df = _denominator_df(increase, size, size * (m - 1), complete_df)
    p_value = fdtrc(size, df, statistic) if np.isfinite(df) else chdtrc(size, size * statistic)
    return {"statistic": statistic, "df": size, "df_denominator": df, "p_value": p_value}


def _denominator_df(increase: float, size: int, t: int, complete_df: float) -> float:
    """Reiter's (2007), where it is defined. Otherwise Li's, bounded as by Barnard and Rubin."""
    observed = (1 - 2 / (complete_df + 3)) * complete_df
    a = increase * t / (t - 2) if t > 4 else np.nan
    c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if 0 < c2 < np.inf:
        terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
        terms += 4 / (c2 * c1) + 16 * c1 / c2**3 + 8 / c2**2
        return 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
    with np.errstate(divide="ignore"):
        odds = 1 / np.float64(increase)
        if t > 4:
            large = 4 + (t - 4) * (1 + (1 - 2 / t) * odds) ** 2
        else:
            large = t * (1 + 1 / size) * (1 + odds) ** 2 / 2
        return 1 / (1 / large + (1 + increase) / observed)
