r"""The weighted group lasso, by Newton's method on a working set.

Neighbouring gain columns are nearly parallel, so first-order methods need thousands of passes.
We use the equivalent smooth problem in one variance :math:`\gamma_j \ge 0` per block,

.. math:: \min_\gamma \operatorname{tr} Y^T C^{-1} Y + \sum_j \lambda_j^2 \gamma_j, \qquad
          C = I + \sum_j \gamma_j A_j A_j^T,

whose solution gives :math:`X_j = \gamma_j A_j^T C^{-1} Y`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import nnls

from ..types import FloatArray, IntArray
from .dictionary import block_norms, correlate

#: Blocks that may join the working set in one round.
N_ENTERING = 12


@dataclass(frozen=True)
class BlockFit:
    """Coefficients of the non-zero blocks.

    Attributes
    ----------
    support : ndarray of int, shape (n_active,)
        The blocks, ascending.
    coefs : ndarray, shape (n_active, n_orient, n_columns)
        Their coefficients.
    converged : bool
        Whether the stopping rule was met.
    """

    support: IntArray
    coefs: FloatArray
    converged: bool = True

    @property
    def norms(self) -> FloatArray:
        """The size of each block."""
        return block_norms(self.coefs)


def group_lasso(
    atoms: FloatArray,
    data: FloatArray,
    penalty: float | FloatArray,
    *,
    max_iter: int = 200,
    tol: float = 1e-6,
) -> BlockFit:
    r"""Minimise :math:`\frac12 \|Y - \sum_j A_j X_j\|^2 + \sum_j \lambda_j \|X_j\|`.

    Parameters
    ----------
    atoms : ndarray, shape (rank, n_orient, n_blocks)
        The blocks :math:`A_j`.
    data : ndarray, shape (rank, n_columns)
        :math:`Y`.
    penalty : float | ndarray, shape (n_blocks,)
        :math:`\lambda_j > 0`.
    max_iter : int
        Rounds, each of which renews the working set.
    tol : float
        Relative violation of the optimality conditions at which to stop.

    Returns
    -------
    fit : BlockFit
        The solution.
    """
    penalty = np.broadcast_to(penalty, atoms.shape[2])
    support: IntArray = np.zeros(0, int)
    variances: FloatArray = np.zeros(0)
    for _ in range(max_iter):
        state = _newton(atoms.take(support, axis=2), data, penalty[support], variances, tol)
        active = state.variances > 0
        support, variances = support[active], state.variances[active]
        order = np.argsort(support)
        fit = BlockFit(support[order], (variances[:, None, None] * state.products[active])[order])
        excess = block_norms(correlate(atoms, state.residual).T) / penalty - 1
        excess[support] = 0
        violators = np.flatnonzero(excess > tol)
        if not len(violators):
            return replace(fit, converged=state.settled)
        entering = _diverse(atoms, state.residual, violators[np.argsort(-excess[violators])])
        support = np.concatenate([support, entering])
        variances = np.concatenate([variances, np.zeros(len(entering))])
    return replace(fit, converged=False)


def _diverse(atoms: FloatArray, residual: FloatArray, ranked: IntArray) -> IntArray:
    """Take the worst violators, skipping those that explain what a worse one does."""
    ranked = ranked[: 20 * N_ENTERING]
    blocks = atoms[:, :, ranked].transpose(2, 0, 1)
    fields = (blocks @ (blocks.mT @ residual)).reshape(len(ranked), -1)
    fields /= np.linalg.norm(fields, axis=1, keepdims=True)
    free = np.ones(len(ranked), bool)
    chosen: list[int] = []
    while free.any() and len(chosen) < N_ENTERING:
        chosen.append(int(free.argmax()))
        free &= fields @ fields[chosen[-1]] < 0.95
    return ranked[chosen]


class _State:
    """The smooth problem at one set of variances."""

    def __init__(
        self, blocks: FloatArray, data: FloatArray, penalty: FloatArray, variances: FloatArray
    ) -> None:
        scaled = (blocks * np.sqrt(variances)).reshape(len(data), -1)
        self.variances = variances
        signal = scaled @ scaled.T
        # The noise's 1 must not be lost in the rounding of a trial step's huge variances.
        noise = max(1.0, 1e-13 * np.trace(signal))
        self.factor = cho_factor(noise * np.eye(len(data)) + signal, True, check_finite=False)
        self.residual = cho_solve(self.factor, data, check_finite=False)
        self.products = correlate(blocks, self.residual).T
        self.ratio = block_norms(self.products) / penalty
        self.cost = float(np.vdot(data, self.residual) + penalty**2 @ variances)
        self.settled = True


def _newton(
    blocks: FloatArray, data: FloatArray, penalty: FloatArray, variances: FloatArray, tol: float
) -> _State:
    """Minimise over the variances of a working set; each step is a non-negative least squares."""
    state = _State(blocks, data, penalty, variances)
    size = len(penalty)
    for _ in range(100):
        violation = np.where(state.variances > 0, np.abs(state.ratio - 1), state.ratio - 1)
        if not (violation > tol).any():
            return state
        fields = (blocks.transpose(2, 0, 1) @ state.products).transpose(1, 2, 0)
        fields = solve_triangular(state.factor[0], fields.reshape(len(data), -1), lower=True)
        fields = fields.reshape(-1, size).T
        norms = np.maximum(np.linalg.norm(fields, axis=1), 1e-150)
        fields /= norms[:, None]
        root = np.linalg.cholesky(fields @ fields.T + 1e-9 * np.eye(size))
        descent = penalty**2 * (state.ratio**2 - 1) / (2 * norms)
        target = root.T @ (norms * state.variances) + solve_triangular(root, descent, lower=True)
        step = nnls(root.T, target, maxiter=30 * size)[0] / norms - state.variances
        for length in 0.5 ** np.arange(20):
            trial = _State(blocks, data, penalty, np.maximum(state.variances + length * step, 0))
            if trial.cost < state.cost:
                break
        else:
            return state  # The minimum, to rounding error.
        # This majorisation step never raises the cost, and crosses orders of magnitude at once.
        state = _State(blocks, data, penalty, trial.variances * trial.ratio)
    state.settled = False
    return state
