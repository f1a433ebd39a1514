"""LAPPS (Bore et al. 2019): a least-absolute loss with an Lp penalty.

The smoothed L1 loss of a residual is the least of ``|W (r - o)|^2 / 2 + knee * |o|_1`` over
offsets ``o`` of single channels. So the channels join the dictionary as extra blocks with an L1
penalty, and the objective, times ``eta * knee``, is a penalised least squares.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from .dictionary import Dictionary, block_norms, side_by_side
from .group_lasso import BlockFit, group_lasso
from .lasso import first_penalty
from .reweighting import fixed_point, neighbours, relocate
from .subsets import Subsets, Support, as_support
from .task import Task, chi2_threshold, deviance
from .types import BoolArray, FloatArray, IntArray, Problem, Solution

#: ADMM's penalty on the constraint, the paper's lambda; above the curvature of the loss, 1.
RHO = 2.0


def solve(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    eta: float | None = None,
    p: float = 0.5,
    epsilon: float = 1.5,
    solver: str = "active_set",
    depth: float | None = 1.0,
    max_iter: int = 5000,
    tol: float = 1e-4,
) -> Solution:
    """Solve a problem; :func:`mne_sparse.lapps` describes the options."""
    if eta is not None and alpha != "auto":
        raise ValueError("eta and alpha both set the penalty. Pass only one of them.")
    if solver == "admm" and p != 0.5:
        raise ValueError(f'solver="admm" needs p=0.5, got p={p}. Use solver="active_set".')
    sources = Dictionary.from_problem(problem, depth)
    joined = problem.memo(f"lapps {depth}", lambda: with_channels(sources, problem.whitener))
    task = Task.prepare(problem, depth, pilot=joined)
    knee = epsilon * float(np.sqrt(task.data.shape[1]))
    automatic = automatic_penalty(task.price, p, knee, task.data.shape[1])
    found: dict[float, tuple[Objective, BlockFit]] = {}

    def run(multiple: float) -> tuple[IntArray, float]:
        objective = Objective(
            joined.atoms, task.data, sources.n_locations, knee, multiple * automatic, p
        )
        fit = objective.convex_fit(first_penalty(task.data, task.price))
        if solver == "admm":
            fit = admm(objective, fit, max_iter, tol)
        else:
            fit = _search(task, objective, fit, max_iter, tol)
        found[multiple] = objective, fit
        return fit.support[objective.is_source(fit)], deviance(
            2 * objective.loss(fit), task.data.size
        )

    if alpha in ("aic", "bic"):
        multiple = task.select(str(alpha), run)
    else:
        multiple = eta * knee / automatic if eta else 1.0 if alpha == "auto" else float(alpha)
        run(multiple)
    objective, fit = found[multiple]
    return task.refit(
        fit.support[objective.is_source(fit)],
        fit.converged,
        outliers=objective.outliers(fit),
        alpha=multiple,
        eta=objective.penalty / knee,
    )


def with_channels(dictionary: Dictionary, whitener: FloatArray) -> Dictionary:
    """Append one block per channel: the whitened field of an offset in it, padded with zeros."""
    rank, n_channels = whitener.shape
    width = dictionary.n_orient
    atoms = np.zeros((rank, width, n_channels))
    atoms[:, 0] = whitener / np.maximum(np.linalg.norm(whitener, axis=0), np.finfo(float).tiny)
    nothing = np.zeros((n_channels, width, width))
    return Dictionary(
        np.concatenate([dictionary.atoms, atoms], axis=2),
        np.concatenate([dictionary.to_moments, nothing]),
        np.concatenate([dictionary.precision, nothing]),
    )


def automatic_penalty(price: float, p: float, knee: float, n_columns: int) -> float:
    """Return the penalty under which a source must stand as far above the noise as ``price`` says.

    Near a good fit the loss is a parabola with the mean curvature of the smoothed L1 loss, and
    its slope has the variance of the clipped noise.
    """
    sizes = np.sqrt(chdtri(n_columns, (np.arange(200) + 0.5) / 200))
    clipped = np.minimum(sizes, knee)
    curvature = np.mean(sizes * clipped) / n_columns
    threshold = np.sqrt(price * np.mean(clipped**2) / n_columns) / curvature
    # The proximal map of lambda |x|^p jumps from 0 at this threshold.
    return float(curvature * (threshold / (2 - p)) ** (2 - p) * (2 - 2 * p) ** (1 - p))


@dataclass(frozen=True)
class Objective:
    """The LAPPS cost. The first ``n_locations`` blocks are sources, the rest channels."""

    atoms: FloatArray
    data: FloatArray
    n_locations: int
    knee: float
    penalty: float
    p: float

    @property
    def channels(self) -> IntArray:
        """The blocks that are channels."""
        return np.arange(self.n_locations, self.atoms.shape[2])

    def is_source(self, fit: BlockFit) -> BoolArray:
        """Tell which of a fit's blocks are sources."""
        return fit.support < self.n_locations

    def loss(self, fit: BlockFit) -> float:
        """Return the smoothed L1 loss, times the knee."""
        squares = np.sum(fit.residual(self.atoms, self.data) ** 2)
        return float(squares / 2 + self.knee * fit.norms[~self.is_source(fit)].sum())

    def value(self, fit: BlockFit) -> float:
        """Return the objective."""
        return self.loss(fit) + self.penalty * float(
            np.sum(fit.norms[self.is_source(fit)] ** self.p)
        )

    def outliers(self, fit: BlockFit) -> IntArray:
        """Return the channels whose residual is too large for noise."""
        limit = np.sqrt(chi2_threshold(self.data.shape[1], 50 * len(self.channels)))
        faulty = ~self.is_source(fit) & (fit.norms + self.knee > limit)
        return fit.support[faulty] - self.n_locations

    def convex_fit(self, slope: float) -> BlockFit:
        """Fit with an L1 penalty on the sources: a start that needs no start."""
        slopes = np.full(self.atoms.shape[2], self.knee)
        slopes[: self.n_locations] = slope * min(self.knee / np.sqrt(self.data.shape[1]), 1)
        return group_lasso(self.atoms, self.data, slopes, tol=1e-3)

    def step(self, fit: BlockFit) -> BlockFit:
        """Replace the Lp penalty by its tangent and solve; the objective cannot rise."""
        is_source = self.is_source(fit)
        blocks = np.concatenate([fit.support[is_source], self.channels])
        slopes = np.full(len(blocks), self.knee)
        slopes[: is_source.sum()] = self.penalty * self.p * fit.norms[is_source] ** (self.p - 1)
        start = BlockFit(np.searchsorted(blocks, fit.support), fit.coefs)
        inner = group_lasso(self.atoms[:, :, blocks], self.data, slopes, start, tol=1e-5)
        return BlockFit(blocks[inner.support], inner.coefs, inner.converged)


def _search(task: Task, objective: Objective, fit: BlockFit, max_iter: int, tol: float) -> BlockFit:
    """Reweight to a local minimum, then restart from supports that weighted least squares likes."""
    current: list[tuple[Subsets, BlockFit]] = []

    def propose(best: BlockFit) -> Iterator[Support]:
        is_source = objective.is_source(best)
        offsets = BlockFit(best.support[~is_source], best.coefs[~is_source])
        fields = objective.atoms[:, 0, offsets.support] * np.sqrt(offsets.norms / objective.knee)
        whitener = np.linalg.inv(np.linalg.cholesky(np.eye(len(fields)) + fields @ fields.T))
        subsets = Subsets(task.dictionary.transformed(whitener), whitener @ task.data)
        current[:] = [(subsets, offsets)]
        return neighbours(subsets, as_support(best.support[is_source]))

    def restart(support: Support) -> BlockFit:
        subsets, offsets = current[0]
        blocks = np.concatenate([np.array(support, int), offsets.support])
        start = BlockFit(blocks, np.concatenate([subsets.coefs(support), offsets.coefs]))
        return fixed_point(objective.step, start, max_iter, tol)

    return relocate(
        fixed_point(objective.step, fit, max_iter, tol), propose, restart, objective.value
    )


def half_threshold(coefs: FloatArray, weight: float) -> FloatArray:
    r"""Apply the proximal map of :math:`t \sqrt{\|x\|}` to each block (Xu et al. 2012)."""
    norms = block_norms(coefs)
    kept = norms > 1.5 * weight ** (2 / 3)
    angle = np.arccos(weight / 4 * (norms[kept] / 3) ** -1.5)
    factor = np.zeros(len(coefs))
    factor[kept] = 2 / 3 * (1 + np.cos(2 / 3 * (np.pi - angle)))
    return coefs * factor[:, None, None]


def admm(objective: Objective, fit: BlockFit, max_iter: int, tol: float) -> BlockFit:
    """Run the paper's linearised ADMM, equations (15) to (20), on the sources of a start.

    ``split`` is the paper's B, the whitened residual. Its update is the proximal map of the loss,
    approached by one soft-thresholding step on the channels' offsets per iteration.
    """
    is_source, data = objective.is_source(fit), objective.data
    support, coefs = fit.support[is_source], fit.coefs[is_source]
    if not len(support):
        return fit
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
