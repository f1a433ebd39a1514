"""The lasso, or minimum L1 norm: a baseline, and the start of the reweighting methods."""

import numpy as np

from ..kernels.group_lasso import BlockFit, group_lasso
from ..types import FloatArray, Problem, Solution
from .task import Task, multiple_of

#: The first pass is generous, because later passes can only delete. Share of the threshold.
FIRST_PASS = 1 / 2
#: Without noise the threshold is negligible. The first pass uses at least this share of the data.
FIRST_PASS_FLOOR = 1e-3


def solve(
    problem: Problem, *, alpha: float | str, depth: float | None, max_iter: int, tol: float
) -> Solution:
    """Solve a problem; :func:`mne_sparse.lasso` describes the options."""
    task = Task.prepare(problem, depth)
    penalty = float(np.sqrt(task.price)) * multiple_of(alpha)
    fit = group_lasso(task.dictionary.atoms, task.data, penalty, max_iter=max_iter, tol=tol)
    # The solution is a weighted minimum norm. Its weights carry it to every sample.
    return task.refit(fit.support, fit.converged, shrinkage=penalty / fit.norms, penalty=penalty)


def first_penalty(data: FloatArray, price: float) -> float:
    """Return the penalty of the lasso from which the non-convex methods start."""
    return float(max(FIRST_PASS * np.sqrt(price), FIRST_PASS_FLOOR * np.linalg.norm(data)))


def first_pass(task: Task, price: float, weights: float | FloatArray = 1.0) -> BlockFit:
    """Fit that lasso, favouring locations by weights of at most 1."""
    return group_lasso(
        task.dictionary.atoms, task.data, first_penalty(task.data, price) / weights, tol=1e-3
    )
