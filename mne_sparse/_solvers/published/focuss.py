"""FOCUSS (Gorodnitsky and Rao 1997): minimum norm, reweighted by its last answer."""

from dataclasses import replace

import numpy as np

from ..kernels.compressed import CompressedProblem
from ..kernels.dictionary import correlate
from ..kernels.group_lasso import BlockFit, fixed_point
from ..kernels.refit import refit
from ..kernels.smoothness import loreta_weights
from ..kernels.subsets import as_support
from ..kernels.thresholds import (
    multiple_of,
)
from ..types import FloatArray, IntArray, Problem, Solution

#: Weights below this share of the largest never recover, and are dropped to save time.
NEGLIGIBLE = 1e-4

CHANGES = (
    "FOCUSS ran with a ridge in its pseudo-inverse. Sources within the noise were then dropped, "
    "and the rest refitted."
)


def solve(problem: Problem, *, alpha: float | str, max_iter: int, tol: float) -> Solution:
    """Solve a problem; :func:`mne_sparse.focuss` describes the options."""
    compressed = CompressedProblem.prepare(problem)
    atoms, multiple = compressed.dictionary.atoms, multiple_of(alpha)
    if not compressed.data.any():
        return refit(compressed, [], True, penalty=multiple)

    def reweight(fit: BlockFit) -> BlockFit:
        alive = fit.norms > NEGLIGIBLE * fit.norms.max()
        return step(atoms, compressed.data, fit.support[alive], fit.norms[alive], multiple)

    weights = loreta_weights(problem, compressed.dictionary, compressed.data)
    start = step(atoms, compressed.data, np.arange(len(weights)), weights, multiple)
    fit = fixed_point(reweight, start, max_iter, tol)
    # The weights are relative, so without this test pure noise would always give a source.
    strongest = fit.support[np.argsort(-fit.norms)[: compressed.dictionary.rank]]
    support = compressed.subsets.eliminate(as_support(strongest), multiple * compressed.price)
    return replace(refit(compressed, support, fit.converged, penalty=multiple), notes=(CHANGES,))


def step(
    atoms: FloatArray, data: FloatArray, support: IntArray, weights: FloatArray, ridge: float
) -> BlockFit:
    r"""Return :math:`X = W (AW)^+ Y`, with a ridge in the pseudo-inverse.

    The weights are first scaled so that they predict the power of the data. A pseudo-inverse
    ignores their scale; a ridge would shrink a spread-out start to nothing.
    """
    blocks = atoms[:, :, support]
    scaled = (blocks * (weights / weights.max())).reshape(len(atoms), -1)
    model = scaled @ scaled.T
    scale = np.sum(data**2) / data.shape[1] / np.trace(model)
    dual = np.linalg.solve(scale * model + ridge * np.eye(len(data)), data)
    return BlockFit(support, (scale * (weights / weights.max()) ** 2 * correlate(blocks, dual)).T)
