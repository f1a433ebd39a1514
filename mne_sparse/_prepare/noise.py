"""The covariance of ongoing activity in a narrow band, as before a seizure.

A baseline has too few independent samples for a full covariance, so it is shrunk towards a model:
sensor noise plus random activity all over the brain. All steps act on projected data, which makes
them independent of the EEG reference.
"""

from collections.abc import Sequence

import numpy as np

from .._solvers.kernels.background import brain_covariance
from .._solvers.types import FloatArray

_BRAIN_SHARES = (0.1, 0.8, 0.97)
_SHRINKAGES = np.array([1.0, 0.8, 0.6, 0.4, 0.2, 0.1, 0.03, 0.01, 1e-3])[:, None]
_N_FOLDS = 3
# A channel louder than any blink, relative to the typical variance, is turned down to that.
_LOUDEST = 400.0


class NoiseModel:
    """Sensor noise and brain background, in coordinates that make both diagonal."""

    def __init__(self, gain: FloatArray, projector: FloatArray, types: Sequence[str]) -> None:
        self._types = np.array(types)
        brain = projector @ brain_covariance(gain) @ projector.T
        unit = self._by_type(brain.diagonal()) ** 0.5
        values, vectors = np.linalg.eigh(projector)
        span = np.linalg.qr(vectors[:, values > 0.5] / unit[:, None])[0]
        values, rotation = np.linalg.eigh(span.T @ (brain / np.outer(unit, unit)) @ span)
        self._brain = np.maximum(values, 0)
        self._basis = span @ rotation

    def _by_type(self, power: FloatArray) -> FloatArray:
        """Replace each channel's value by the median of its type."""
        typical = np.empty(len(power))
        for kind in set(self._types):
            typical[self._types == kind] = np.median(power[self._types == kind])
        return np.where(typical > 0, typical, 1.0)

    def _inward(self, data: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the data in model coordinates, and the matrix that leads back."""
        # The average reference spreads one loud electrode over all of them; the median does not.
        data, eeg = data.copy(), self._types == "eeg"
        if eeg.any():
            data[eeg] -= np.median(data[eeg], axis=0)
        power = np.mean(data**2, axis=1)
        typical = self._by_type(power)
        scaled = data / np.sqrt(np.maximum(typical, power / _LOUDEST))[:, None]
        return self._basis.T @ scaled, np.sqrt(typical)[:, None] * self._basis

    def _variances(self, share: float) -> FloatArray:
        return 1 - share + share * self._brain

    def from_samples(self, parts: list[FloatArray]) -> FloatArray:
        """Return the covariance of each condition's noise samples, shrunk by cross-validation.

        A fold takes the same stretch of every condition, since one may be made of the others.
        """
        inner, outward = self._inward(np.hstack(parts))
        fold_of = np.concatenate([_N_FOLDS * np.arange(p.shape[1]) // p.shape[1] for p in parts])
        folds = [inner[:, fold_of == fold] for fold in range(_N_FOLDS)]
        sums = [fold @ fold.T for fold in folds]
        total, n_samples = sum(sums), inner.shape[1]
        best = (np.inf, inner)
        for share in _BRAIN_SHARES:
            std = np.sqrt(self._variances(share))
            norm = np.outer(std, std)
            # The typical channel has variance 1, however loud a few others are.
            level = min(np.trace(total / norm) / (n_samples * len(std)), 2.0)
            cost = np.full(len(_SHRINKAGES), 2 * n_samples * np.log(std).sum())
            for fold, held_out in zip(folds, sums, strict=True):
                n_held = fold.shape[1]
                values, vectors = np.linalg.eigh((total - held_out) / norm / (n_samples - n_held))
                shrunk = (1 - _SHRINKAGES) * np.maximum(values, 0) + _SHRINKAGES * level
                power = np.sum(vectors * ((held_out / norm) @ vectors), axis=0)
                cost += np.sum(n_held * np.log(shrunk) + power / shrunk, axis=1)
            if cost.min() < best[0]:
                weight = _SHRINKAGES[cost.argmin(), 0]
                cov = (1 - weight) * total / n_samples + weight * level * np.diag(std**2)
                best = (cost.min(), cov)
        return outward @ best[1] @ outward.T
