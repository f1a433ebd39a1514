"""The papers' baselines that MNE lacks: the lasso, FOCUSS and LORETA."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .kernels.compressed import CompressedProblem, as_support, signal_components
from .kernels.dictionary import Dictionary, block_norms, correlate, multiple_of
from .kernels.group_lasso import BlockFit, group_lasso
from .kernels.smoothness import Kernel, adjacency, loreta_weights
from .kernels.solution import refit
from .types import FloatArray, IntArray, Problem, Solution, Source

#: Weights below this share of the largest never recover, and are dropped to save time.
NEGLIGIBLE = 1e-4

FOCUSS_CHANGES = (
    "FOCUSS ran with a ridge in its pseudo-inverse. Sources within the noise were then dropped, "
    "and the rest refitted."
)
#: Local maxima are reported as sources down to this share of the highest, up to this many.
PEAK_SHARE, MAX_PEAKS = 0.5, 10


def solve_lasso(
    problem: Problem, *, alpha: float | str, depth: float | None, max_iter: int, tol: float
) -> Solution:
    r"""Minimise :math:`\frac12\|Y - AX\|^2 + \lambda \sum_j \|X_j\|`.

    Y is (rank, n_columns), and X is (n_locations, n_orient, n_columns).
    :func:`mne_sparse.lasso` describes the options.
    """
    compressed = CompressedProblem.prepare(problem, Dictionary.from_problem(problem, depth))
    penalty = float(np.sqrt(compressed.price)) * multiple_of(alpha)
    fit = group_lasso(
        compressed.dictionary.atoms, compressed.data, penalty, max_iter=max_iter, tol=tol
    )
    # The solution is a weighted minimum norm. Its weights carry it to every sample.
    return refit(
        compressed, fit.support, fit.converged, shrinkage=penalty / fit.norms, penalty=penalty
    )


def solve_focuss(problem: Problem, *, alpha: float | str, max_iter: int, tol: float) -> Solution:
    r"""Repeat :math:`X = W (AW)^+ Y`, :math:`W_j = \|X_j\|`, from LORETA; then prune and refit.

    Y is (rank, n_columns), and X is (n_locations, n_orient, n_columns).
    :func:`mne_sparse.focuss` describes the options.
    """
    compressed = CompressedProblem.prepare(problem, Dictionary.from_problem(problem))
    atoms, multiple = compressed.dictionary.atoms, multiple_of(alpha)
    if not compressed.data.any():
        return refit(compressed, [], True, penalty=multiple)
    weights = loreta_weights(problem, compressed.dictionary, compressed.data)
    fit = focuss_step(atoms, compressed.data, np.arange(len(weights)), weights, multiple)
    for _ in range(max_iter):
        last, alive = fit, fit.norms > NEGLIGIBLE * fit.norms.max()
        fit = focuss_step(atoms, compressed.data, last.support[alive], last.norms[alive], multiple)
        # Each block's change is measured by its size, or by the unit noise.
        limits = tol * np.maximum(last.norms, 1)
        if converged := bool(alive.all() and (block_norms(fit.coefs - last.coefs) <= limits).all()):
            break
    # The weights are relative, so without this test pure noise would always give a source.
    strongest = fit.support[np.argsort(-fit.norms)[: compressed.dictionary.rank]]
    support = compressed.subsets.eliminate(as_support(strongest), multiple * compressed.price)
    return replace(refit(compressed, support, converged, penalty=multiple), notes=(FOCUSS_CHANGES,))


def focuss_step(
    atoms: FloatArray, data: FloatArray, support: IntArray, weights: FloatArray, ridge: float
) -> BlockFit:
    r"""Return :math:`X = W (AW)^+ Y`, with a ridge in the pseudo-inverse.

    The weights are first scaled so that they predict the power of the data. A pseudo-inverse
    ignores their scale; a ridge would shrink a spread-out start to nothing. ``atoms`` is A,
    (rank, n_orient, n_locations); ``data`` is (rank, n_columns); ``weights`` is like ``support``.
    """
    blocks = atoms[:, :, support]
    scaled = (blocks * (weights / weights.max())).reshape(len(atoms), -1)
    model = scaled @ scaled.T
    scale = np.sum(data**2) / data.shape[1] / np.trace(model)
    dual = np.linalg.solve(scale * model + ridge * np.eye(len(data)), data)
    return BlockFit(support, (scale * (weights / weights.max()) ** 2 * correlate(blocks, dual)).T)


def solve_loreta(problem: Problem, *, alpha: float | str, depth: float | None) -> Solution:
    r"""Minimise :math:`\|Y - GX\|^2 + \lambda \|BDX\|^2`, for a Laplacian B and depth weights D.

    Y is (rank, n_columns), and X is (n_locations, n_orient, n_columns).
    :func:`mne_sparse.loreta` describes the options.
    """
    kernel = Kernel.from_problem(problem, depth)
    data = signal_components(problem)
    if alpha == "lcurve":
        penalty = kernel.corner(data)
    else:
        penalty = kernel.likeliest(data) * multiple_of(alpha)
    operator = kernel.inverse(penalty) @ problem.whitener
    moments = (operator @ problem.sensor_data).reshape(len(problem.positions), problem.n_orient, -1)
    peaks = _peaks(block_norms(moments), adjacency(problem))
    return Solution(
        active=np.arange(len(moments)),
        moments=moments,
        sources=tuple(Source(int(peak), np.array([peak])) for peak in peaks),
        operator=operator,
        settings={"penalty": penalty},
    )


def _peaks(sizes: FloatArray, links: sparse.csr_array) -> IntArray:
    """Return the highest local maxima, highest first."""
    around = (links * sizes).max(axis=1).toarray().ravel()
    peaks = np.flatnonzero((sizes > around) & (sizes >= PEAK_SHARE * sizes.max()))
    return peaks[np.argsort(-sizes[peaks])][:MAX_PEAKS]
