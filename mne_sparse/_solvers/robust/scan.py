"""The evidence for one more atom, everywhere at once.

The atom adds G m sᵀ to the data Z, whose columns otherwise have covariance C. The moment m has a
standard normal prior and is integrated out exactly. The unit waveform s is uniform over K
dimensions and is integrated out by Laplace's method. With A = I + GᵀC⁻¹G, Q = GᵀC⁻¹Z and λ the
largest eigenvalue of A⁻¹QQᵀ, the log Bayes factor is ``waveform_evidence(λ, K) - ln|A| / 2``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..types import FloatArray
from . import algebra

# Radians by which head-model error turns a fitted moment away from the true normal.
_NORMAL_ERROR = 0.12
# The prior probability that a moment ignores the normals. It caps what a wrong hint can cost.
_ANY_DIRECTION = 0.1


@dataclass(frozen=True)
class Context:
    """The data as one atom sees them, given the others: C⁻¹ = I - F Fᵀ."""

    explained: FloatArray  # F, (rank, n)
    data: FloatArray  # C⁻¹Z, (rank, n_columns)
    dof: float  # K

    @classmethod
    def given(cls, patterns: FloatArray, data: FloatArray, dof: float) -> "Context":
        """Set C = I + patterns patternsᵀ."""
        values, vectors = np.linalg.eigh(patterns.T @ patterns)
        matters = values > 1e-3
        explained = patterns @ (vectors[:, matters] / np.sqrt(1 + values[matters]))
        return cls(explained, data - explained @ (explained.T @ data), dof)

    def along(self, wave: FloatArray) -> "Context":
        """Return the context of an atom whose waveform is known, which is quicker to scan."""
        if len(wave) != self.data.shape[1]:
            return self
        return Context(self.explained, self.data @ wave[:, None], 1)


@dataclass(frozen=True)
class Blocks:
    """Candidate lead fields, scaled so that the moment's prior is standard normal."""

    gain: FloatArray  # (rank, d, n)
    scatter: FloatArray | None = None  # (3, 3, n): the orientations that the anatomy expects

    @cached_property
    def precision(self) -> FloatArray:
        """I + GᵀG."""
        product = algebra.gram(self.gain)
        return product + algebra.identity(product)


def waveform_evidence(power: FloatArray, dof: float) -> FloatArray:
    """Return the log mean of exp(power s₁² / 2) over unit vectors s with ``dof`` dimensions."""
    if dof <= 1:
        return power / 2
    best = np.maximum(power, dof - 1)
    return (best - (dof - 1) * (1 + np.log(best / (dof - 1))) + power / best) / 2


class Scan:
    """The fit of each candidate in one context."""

    def __init__(self, blocks: Blocks, context: Context) -> None:
        self.blocks, self.context = blocks, context
        gain, n_others = blocks.gain, context.explained.shape[1]
        probes = np.hstack([context.explained, context.data]).astype(gain.dtype, copy=False)
        products = (probes.T @ gain.reshape(len(gain), -1)).reshape(-1, *gain.shape[1:])
        self.root, log_volume = algebra.inverse_root(
            blocks.precision - algebra.gram(products[:n_others])
        )
        self._matches = products[n_others:]
        if len(self._matches) == 1:
            self.power = np.sum(np.einsum("ijn,jn->in", self.root, self._matches[0]) ** 2, axis=0)
        else:
            self.power = np.maximum(algebra.top_eigenvalue(self._fit), 0)
        self.free_evidence = waveform_evidence(self.power, context.dof) - log_volume

    @cached_property
    def _fit(self) -> FloatArray:
        half = np.einsum("ijn,jkn->ikn", self.root, algebra.gram(self._matches))
        return np.einsum("ikn,lkn->iln", half, self.root)

    @cached_property
    def moments(self) -> FloatArray:
        """The posterior mean of each candidate's moment, shape (d, n)."""
        vector = algebra.top_eigenvector(self._fit, self.power)
        return np.einsum("jin,jn->in", self.root, vector * np.sqrt(self.power + 1e-12))

    def waveform(self, index: int) -> FloatArray:
        """Return the unit waveform of one candidate."""
        wave = self._matches[:, :, index] @ self.moments[:, index]
        return wave / (np.linalg.norm(wave) or 1)

    @cached_property
    def evidence(self) -> FloatArray:
        """The log Bayes factor, with the anatomy's hint at the orientation."""
        if self.blocks.scatter is None:
            return self.free_evidence
        size = np.einsum("in,in->n", self.moments, self.moments)
        # An angular central Gaussian, widened by the uncertainty of the fitted direction.
        spread = self.blocks.scatter + algebra.gram(self.root) / size
        root, log_volume = algebra.inverse_root(
            spread + _NORMAL_ERROR**2 * algebra.identity(spread)
        )
        misfit = np.sum(np.einsum("ijn,jn->in", root, self.moments) ** 2, axis=0) / size
        density = np.exp(-log_volume) * misfit**-1.5
        return self.free_evidence + np.log(_ANY_DIRECTION + (1 - _ANY_DIRECTION) * density)


def channel_evidence(channels: FloatArray, context: Context) -> tuple[FloatArray, FloatArray]:
    """Return the evidence for extra variance in each channel, and the waveforms (n, n_columns)."""
    norms = np.einsum("ij,ij->j", channels, channels)
    left = norms - np.sum((context.explained.T @ channels) ** 2, axis=0)
    waves = (channels.T @ context.data) / np.sqrt(np.where(left > 1e-5 * norms, left, np.inf))[
        :, None
    ]
    ratio = np.maximum(np.einsum("ij,ij->i", waves, waves) / context.dof, 1)
    return context.dof / 2 * (ratio - 1 - np.log(ratio)), waves
