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
