"""Smoothed L0 (Xu et al. 2009): a Butterworth response in place of the count of sources."""

from dataclasses import dataclass, replace

import numpy as np

from ..kernels.compressed import CompressedProblem
from ..kernels.dictionary import side_by_side
from ..kernels.group_lasso import BlockFit
from ..kernels.refit import refit
from ..kernels.subsets import as_support
from ..kernels.thresholds import (
    butterworth,
    multiple_of,
)
from ..types import FloatArray, Problem, Solution
from .search import history_of, neighbours, relocate
from .start import first_pass

#: The cut-off starts just below this share of the largest source, and halves at each stage.
FIRST_CUTOFF = 0.5


def solve(
    problem: Problem,
    *,
    alpha: float | str,
    order: int,
    cutoff: float,
    swaps: bool,
    depth: float | None,
    max_iter: int,
    tol: float,
) -> Solution:
    """Solve a problem; :func:`mne_sparse.smoothed_l0` describes the options."""
    compressed = CompressedProblem.prepare(problem, depth)
    atoms, subsets = compressed.dictionary.atoms, compressed.subsets
    price = compressed.price * multiple_of(alpha)
    objective = Objective(atoms, compressed.data, price, order)

    def run(fit: BlockFit, cutoffs: list[float]) -> BlockFit:
        if not len(fit.support):
            return fit
        for share in cutoffs:
            fit = objective.minimise(fit, share * fit.norms.max(), max_iter, tol)
        kept = as_support(fit.support[fit.norms >= cutoff * fit.norms.max()])
        # The cut-off is relative, so without this test pure noise would always give a source.
        return replace(subsets.fit(subsets.eliminate(kept, price)), converged=fit.converged)

    n_halvings = max(int(np.log2(FIRST_CUTOFF / cutoff)), 0)
    fit = run(first_pass(compressed, price), [cutoff * 2**k for k in range(n_halvings, -1, -1)])
    fit, history = relocate(
        fit,
        lambda best: neighbours(subsets, best.support) if swaps else iter(()),
        lambda start: run(start, [cutoff]),
        lambda best: objective.value(best, cutoff * best.norms.max(initial=1e-30)),
    )
    return refit(compressed, fit.support, fit.converged, penalty=price / 2, **history_of(history))


@dataclass(frozen=True)
class Objective:
    r""":math:`\frac12\|Y - AX\|^2 + \frac{\text{price}}{2} \sum_j G(\|X_j\| / x_0)`."""

    atoms: FloatArray
    data: FloatArray
    price: float
    order: int

    def value(self, fit: BlockFit, x0: float) -> float:
        """Evaluate the objective."""
        count = butterworth(fit.norms / x0, self.order).sum()
        return float(np.sum(fit.residual(self.atoms, self.data) ** 2) + self.price * count) / 2

    def derivatives(self, fit: BlockFit, x0: float) -> tuple[FloatArray, FloatArray]:
        r"""Return the gradient, and each block's Gauss-Newton curvature for :math:`\sqrt{G}`."""
        norms = np.maximum(fit.norms, 1e-30 * x0)
        count = butterworth(norms / x0, self.order)
        slope = self.price * self.order * count * (1 - count) / norms**2
        products = side_by_side(self.atoms, fit.support).T @ fit.residual(self.atoms, self.data)
        gradient = slope[:, None, None] * fit.coefs - products.reshape(fit.coefs.shape)
        return gradient, slope * self.order * (1 - count)

    def minimise(self, fit: BlockFit, x0: float, max_iter: int, tol: float) -> BlockFit:
        """Run Levenberg-Marquardt on the blocks of ``fit``, with the cut-off held still."""
        columns = side_by_side(self.atoms, fit.support)
        gram, (_, width, n_columns) = columns.T @ columns, fit.coefs.shape
        value, damping = self.value(fit, x0), 1e-2
        for _ in range(max_iter):
            gradient, curvature = self.derivatives(fit, x0)
            while True:
                hessian = gram + np.diag(np.repeat(curvature, width) + damping)
                step = np.linalg.solve(hessian, gradient.reshape(-1, n_columns))
                trial = BlockFit(fit.support, fit.coefs - step.reshape(gradient.shape))
                if (lower := self.value(trial, x0)) < value:
                    break
                damping *= 4
                if damping > 1e8:
                    return BlockFit(fit.support, fit.coefs)
            if value - lower < tol * value:
                return trial
            fit, value, damping = trial, lower, max(damping / 3, 1e-9)
        return BlockFit(fit.support, fit.coefs, converged=False)
