"""The exact minimum of a quadratic plus a lasso penalty, by an active set.

It is feature-sign search (Lee, Battle, Raina and Ng 2007). Unlike coordinate descent, it is no
slower for correlated columns.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from jaxcr.engine.types import Matrix, Vector

# The damping makes a singular Hessian solvable. The slack exceeds what that adds to any slope, so
# the copy of a column that is already in the model stays out.
_DAMPING, SLACK = 1e-11, 1e-10


def lasso_step(
    hessian: Matrix, gradient: Vector, start: Vector, lasso: Vector, ridge: Vector
) -> Vector:
    """The x that minimises gᵀd + dᵀHd/2 + Σ(lasso·|x| + ridge·x²/2), where d = x − start.

    It is NaN if the Hessian is not positive.
    """
    point, signs, has_kink = start.copy(), np.sign(start), lasso > 0
    slope, is_free = gradient + ridge * start, (start != 0) | ~has_kink
    for _ in range(20 + 10 * len(start)):
        if len(free := np.flatnonzero(is_free)):
            rows, own = hessian[free], point[free]
            block = rows[:, free]
            block.flat[:: len(free) + 1] += ridge[free] + _DAMPING
            _, step, failure = dposv(block.T, -(slope + lasso * signs)[free], overwrite_a=True)
            if failure:
                return np.full_like(start, np.nan)
            crosses = has_kink[free] & ((own + step) * signs[free] < 0)
            if is_blocked := crosses.any():
                reach = np.where(crosses, own / np.where(crosses, -step, 1), np.inf)
                step *= reach.min()
                stopped = reach == reach.min()
                step[stopped], is_free[free[stopped]] = -own[stopped], False
            point[free] += step
            slope += step @ rows
            slope[free] += ridge[free] * step
            if is_blocked:
                continue
        excess = np.where(is_free, 0, np.abs(slope) - lasso - SLACK)
        if excess.max() <= 0:
            break
        # A ridge keeps any set of columns solvable, so then all may enter at once.
        entering = (excess > 0) & (ridge > 0)
        entering[excess.argmax()] = True
        is_free[entering], signs[entering] = True, -np.sign(slope[entering])
    return point
