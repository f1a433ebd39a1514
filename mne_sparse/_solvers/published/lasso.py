"""The lasso, or minimum L1 norm (Tibshirani 1996)."""

import numpy as np

from ..kernels.compressed import CompressedProblem
from ..kernels.group_lasso import group_lasso
from ..kernels.refit import refit
from ..kernels.thresholds import (
    multiple_of,
)
from ..types import Problem, Solution


def solve(
    problem: Problem, *, alpha: float | str, depth: float | None, max_iter: int, tol: float
) -> Solution:
    """Solve a problem; :func:`mne_sparse.lasso` describes the options."""
    compressed = CompressedProblem.prepare(problem, depth)
    penalty = float(np.sqrt(compressed.price)) * multiple_of(alpha)
    fit = group_lasso(
        compressed.dictionary.atoms, compressed.data, penalty, max_iter=max_iter, tol=tol
    )
    # The solution is a weighted minimum norm. Its weights carry it to every sample.
    return refit(
        compressed, fit.support, fit.converged, shrinkage=penalty / fit.norms, penalty=penalty
    )
