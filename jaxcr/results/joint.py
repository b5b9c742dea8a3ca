"""The χ² test that several estimates are all zero."""

import numpy as np
from scipy.special import chdtrc


def quadratic_test(values: np.ndarray, variance: np.ndarray) -> dict[str, float]:
    """valuesᵀ·variance⁻¹·values against χ². A singular variance gives NaN."""
    statistic = np.nan
    if len(values) and (np.diag(variance) > 0).all():
        scale = np.diag(variance) ** -0.5
        correlation = variance * scale * scale[:, None]
        if np.linalg.eigvalsh(correlation)[0] > 1e-10:
            statistic = float((values * scale) @ np.linalg.solve(correlation, values * scale))
    return {"statistic": statistic, "df": len(values), "p_value": chdtrc(len(values), statistic)}
