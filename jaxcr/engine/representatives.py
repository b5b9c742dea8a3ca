"""A few rows whose results give those of all the others, by an interpolative decomposition.

Where a result is smooth in a few covariates, every row's is nearly a fixed mix of some dozens of
rows' results. A probe is a cheap function of the rows that resembles the true one. A pivoted QR of
many probes chooses those rows and mixes, and the true function checks them on the rows that the
probes fitted worst.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse

from jaxcr.memory import host_bytes

Probes: TypeAlias = Iterator[Float[np.ndarray, "some rows"]]
"""An endless supply of probes, a few at a time, each scaled to a largest value of 1."""

_AIM = 1e-10  # the root mean square of a row's errors in the probes
_CHECKS = 4
_FEWEST_PROBES = 96
_MOST_CHOSEN = 1024  # of one group, beyond which the decomposition costs too much


class Representatives(NamedTuple):
    """The results of the `chosen` rows, times `shares`, are every row's, and times `checks` 0."""

    chosen: Int[np.ndarray, "chosen"]
    shares: sparse.csr_array  # (chosen, rows)
    checks: Float[np.ndarray, "chosen checks"]


def representatives(groups: Iterable[tuple[np.ndarray, Probes]]) -> Representatives:
    """Choose within each group of rows. Together the groups hold every row once."""
    members, parts = zip(*((rows, _within(len(rows), x)) for rows, x in groups), strict=True)
    shares = sparse.block_diag([x.shares for x in parts], "csc")
    return Representatives(
        chosen=np.concatenate([rows[x.chosen] for rows, x in zip(members, parts, strict=True)]),
        shares=sparse.csr_array(shares[:, np.argsort(np.concatenate(members))]),
        checks=np.vstack([x.checks for x in parts]),
    )


def _within(n_rows: int, probes: Probes) -> Representatives:
    """Take more probes until they are twice the rows chosen. Failing that, choose every row."""
    most = min(n_rows // 2, _MOST_CHOSEN, host_bytes() // (256 * n_rows))
    drawn, wanted = [np.ones((1, n_rows))], _FEWEST_PROBES  # so that each row's shares sum to 1
    while most >= _FEWEST_PROBES // 8:
        while sum(map(len, drawn)) < wanted:
            drawn.append(next(probes))
        found = _decomposed(np.vstack(drawn))
        if isinstance(found, Representatives):
            return found
        if not found <= most:
            break
        wanted = int(2 * max(found, wanted * 0.75))
    return Representatives(
        np.arange(n_rows), sparse.eye_array(n_rows, format="csr"), np.zeros((n_rows, _CHECKS))
    )


def _decomposed(probes: Float[np.ndarray, "probes rows"]) -> Representatives | float:
    """Where the probes are too few, return a low guess of how many rows it would take."""
    (n_probes, n_rows), most = probes.shape, len(probes) // 2
    probes = probes / np.sqrt(n_probes)
    # The QR sees a sample of the rows, and then also those that its choice fits worst.
    seen = np.arange(0, n_rows, max(1, n_rows // (2 * n_probes)))
    while True:
        basis, triangle, order = linalg.qr(probes[:, seen], mode="economic", pivoting=True)
        errors = np.abs(np.diag(triangle))
        if (rank := int((errors > _AIM).sum())) > most:
            return float(most * np.log(_AIM) / np.log(errors[most]))
        coordinates = basis[:, :rank].T @ probes
        missed = np.linalg.norm(probes - basis[:, :rank] @ coordinates, axis=0)
        worst = np.argsort(-missed)
        if missed[worst[0]] <= 2 * _AIM:
            break
        seen = np.union1d(seen, worst[:n_probes])
    mixed = seen[order[:rank]]
    checked = worst[~np.isin(worst, mixed)][:_CHECKS]
    chosen = np.append(mixed, checked)
    shares = np.zeros((len(chosen), n_rows))
    shares[:rank] = linalg.solve_triangular(triangle[:rank, :rank], coordinates)
    checks = np.zeros((len(chosen), _CHECKS))
    checks[:, : len(checked)] = shares[:, checked] - np.eye(len(chosen))[:, rank:]
    shares[:, chosen] = np.eye(len(chosen))
    return Representatives(chosen, sparse.csr_array(shares), checks)
