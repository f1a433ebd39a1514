"""Linearised ADMM with half-thresholding, on the refined LAPPS objective."""

import numpy as np

from ..kernels.dictionary import block_norms, side_by_side
from ..kernels.group_lasso import BlockFit
from ..kernels.thresholds import half_threshold
from .lapps_objective import Objective

#: The penalty on the constraint, the paper's lambda. It is no less than the loss's curvature.
RHO = 1.0
#: Iterations between two choices of the step length.
ROUND = 200


def admm(objective: Objective, fit: BlockFit, max_iter: int, tol: float) -> BlockFit:
    """Run ADMM on the sources of a start, taking longer steps as sources drop out."""
    for done in range(0, max_iter, ROUND):
        fit = _round(objective, fit, min(ROUND, max_iter - done), tol)
        if fit.converged:
            break
    return fit


def _round(objective: Objective, fit: BlockFit, max_iter: int, tol: float) -> BlockFit:
    """Iterate equations (15) to (20) with one step length.

    ``split`` is the paper's B, the whitened residual. Its update is the proximal map of the loss,
    approached by one soft-thresholding step on the channels' offsets per iteration.
    """
    is_source, data = objective.is_source(fit), objective.data
    support, coefs = fit.support[is_source], fit.coefs[is_source]
    if not len(support):
        return objective.step(fit)
    gain, fields = side_by_side(objective.atoms, support), objective.atoms[:, 0, objective.channels]
    offsets = np.zeros((fields.shape[1], data.shape[1]))
    offsets[fit.support[~is_source] - objective.n_locations] = fit.coefs[~is_source, 0]
    rate, offset_rate = 0.99 / np.linalg.norm(gain, 2) ** 2, 1 / np.linalg.norm(fields, 2) ** 2
    split = gain @ coefs.reshape(-1, data.shape[1]) - data
    dual, converged = -(split + fields @ offsets), False
    for _ in range(max_iter):
        previous = coefs
        gap = gain @ coefs.reshape(-1, data.shape[1]) - data - split - dual / RHO
        coefs = coefs - rate * (gain.T @ gap).reshape(coefs.shape)
        coefs = half_threshold(coefs, objective.penalty * rate / RHO)
        misfit = gain @ coefs.reshape(-1, data.shape[1]) - data
        target = misfit - dual / RHO
        offsets = offsets - offset_rate * fields.T @ (target + fields @ offsets)
        limit = objective.knee * offset_rate * (1 + RHO) / RHO
        offsets *= 1 - limit / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), limit)
        split = (RHO * target - fields @ offsets) / (1 + RHO)
        dual = dual - RHO * (misfit - split)
        change = np.linalg.norm(coefs - previous) / rate + np.linalg.norm(misfit - split)
        if converged := bool(change < tol * np.linalg.norm(data)):
            break
    padded = np.zeros((len(offsets), *coefs.shape[1:]))
    padded[:, 0] = offsets
    blocks, coefs = np.concatenate([support, objective.channels]), np.concatenate([coefs, padded])
    kept = block_norms(coefs) > 0
    return BlockFit(blocks[kept], coefs[kept], converged)
