"""The objective of LAPPS.

The smoothed L1 loss of a residual is the least of ``|W (r - o)|^2 / 2 + knee * |o|_1`` over
offsets ``o`` of single channels. So the channels join the dictionary as extra blocks with an L1
penalty, and the objective, times ``eta * knee``, is a penalised least squares.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels.group_lasso import BlockFit, group_lasso
from ..kernels.thresholds import (
    chi2_threshold,
)
from ..types import BoolArray, FloatArray, IntArray


def outlier_threshold(n_columns: int, n_channels: int) -> float:
    """Return the squared residual that unit noise gives some channel once in a thousand fits."""
    return chi2_threshold(n_columns, 50 * n_channels)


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
        """Return the channels whose residual is too large for noise; at most a quarter."""
        limit = np.sqrt(outlier_threshold(self.data.shape[1], len(self.channels)))
        faulty = np.flatnonzero(~self.is_source(fit) & (fit.norms + self.knee > limit))
        worst = faulty[np.argsort(-fit.norms[faulty])[: len(self.data) // 4]]
        return np.sort(fit.support[worst]) - self.n_locations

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
