"""LPISS (Xu et al. 2007): FOCUSS's reweighting around an Lp-penalised fit."""

from functools import partial

import numpy as np

from ..kernels.compressed import CompressedProblem
from ..kernels.group_lasso import BlockFit, fixed_point, group_lasso
from ..kernels.refit import refit
from ..kernels.smoothness import loreta_weights
from ..kernels.thresholds import (
    multiple_of,
)
from ..types import FloatArray, Problem, Solution
from .search import history_of, neighbours, relocate
from .start import first_pass


def solve(
    problem: Problem,
    *,
    alpha: float | str,
    p: float,
    init: str,
    swaps: bool,
    depth: float | None,
    max_iter: int,
    tol: float,
) -> Solution:
    """Solve a problem; :func:`mne_sparse.lpiss` describes the options."""
    compressed = CompressedProblem.prepare(problem, depth)
    atoms, data, subsets = compressed.dictionary.atoms, compressed.data, compressed.subsets
    price = compressed.price * multiple_of(alpha)
    # A lone source of size z survives the iteration if z >= 2 sqrt(p * penalty).
    penalty = price / (4 * p)
    reweight = partial(step, atoms, data, penalty=penalty, p=p)
    run = partial(fixed_point, reweight, max_iter=max_iter, tol=tol)
    weights = (
        loreta_weights(problem, compressed.dictionary, compressed.data) if init == "loreta" else 1.0
    )
    fit = run(first_pass(compressed, price, weights))
    fit, history = relocate(
        fit,
        lambda best: neighbours(subsets, best.support) if swaps else iter(()),
        run,
        lambda best: objective(atoms, data, best, p * penalty),
    )
    return refit(compressed, fit.support, fit.converged, penalty=penalty, **history_of(history))


def objective(atoms: FloatArray, data: FloatArray, fit: BlockFit, penalty: float) -> float:
    """Return the log-penalised misfit whose stationary points are the fixed points of :func:`step`.

    The constant per source makes a source on the verge of deletion cost the same as none.
    """
    logs = np.log(fit.norms / np.sqrt(penalty)) + 1.5
    return float(np.sum(fit.residual(atoms, data) ** 2) / 2 + penalty * logs.sum())


def step(atoms: FloatArray, data: FloatArray, fit: BlockFit, penalty: float, p: float) -> BlockFit:
    r"""Minimise :math:`\frac12\|Y - AWq\|^2 + \lambda\sum_j\|q_j\|^p`, equation (10).

    Here :math:`W` holds the norms of the previous blocks. For :math:`p < 1` we descend from
    :math:`\|q_j\| = 1` by a few lassos, each on the tangent of the penalty.
    """
    support, weights = fit.support, fit.norms
    for _ in range(1 if p == 1 else 5):
        slopes = penalty * p * (fit.norms / weights) ** (p - 1) / weights
        start = BlockFit(np.arange(len(support)), fit.coefs)
        inner = group_lasso(atoms[:, :, support], data, slopes, start)
        support, weights = support[inner.support], weights[inner.support]
        fit = BlockFit(support, inner.coefs, inner.converged)
    return fit
