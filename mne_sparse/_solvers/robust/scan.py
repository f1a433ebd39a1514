"""The evidence for one atom of known waveform, at many candidates at once.

Along its waveform the data are one column, y = G m + noise of precision I - F Fᵀ. The moment m is
normal with variance h, the atom's energy, and is integrated out exactly.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..types import FloatArray


@dataclass(frozen=True)
class Target:
    """What the other atoms leave for one of known waveform."""

    column: FloatArray  # (I - F Fᵀ) y, shape (rank,)
    explained: FloatArray  # F, shape (rank, n)
    energy: float  # h
    skull: FloatArray  # What one standard deviation of the skull's conductivity adds to y.

    def under(self, deviations: float) -> tuple["Target", float]:
        """Take another skull's share out of the data. Also return the log likelihood it gains."""
        shift = deviations * self.skull
        left = shift - self.explained @ (self.explained.T @ shift)
        return replace(self, column=self.column - left), float(shift @ (self.column - left / 2))

    def loosened(self, errors: FloatArray) -> tuple["Target", float]:
        """Add errors (rank, n) of unit variance to the noise. Also return the likelihood's gain."""
        left = errors - self.explained @ (self.explained.T @ errors)
        root = np.linalg.inv(np.linalg.cholesky(np.eye(errors.shape[1]) + errors.T @ left))
        moved, match = left @ root.T, root @ (errors.T @ self.column)
        gained = float(match @ match / 2 + np.log(root.diagonal()).sum())
        explained = np.hstack([self.explained, moved])
        return replace(self, column=self.column - moved @ match, explained=explained), gained


def gram(x: FloatArray) -> FloatArray:
    """Return XᵀX, shape (d, d, n), for each block of an array (rows, d, n)."""
    return np.einsum("kin,kjn->ijn", x, x)


class Scan:
    """The fit of blocks G, shape (d, n, rank), with Gram matrices (d, d, n), to one target."""

    def __init__(self, gain: FloatArray, grams: FloatArray, target: Target) -> None:
        d, n, rank = gain.shape
        probes = np.vstack([target.explained.T, target.column]).astype(gain.dtype)
        products = (probes @ gain.reshape(-1, rank).T).reshape(-1, d, n)
        # Symmetric elimination of [[A, q], [qᵀ, 0]] leaves -qᵀA⁻¹q, and its pivots give |A|.
        system = np.zeros((d + 1, d + 1, n))
        system[:d, :d] = grams - gram(products[:-1])
        system[d, :d] = system[:d, d] = products[-1]
        least = 1 / target.energy
        system[range(d), range(d)] += least
        volume = np.ones(n)
        for i in range(d):
            pivot = np.maximum(system[i, i], least, out=system[i, i])
            volume *= pivot * target.energy
            system[i + 1 :, i + 1 :] -= system[i + 1 :, i, None] * (system[i, i + 1 :] / pivot)
        self._system = system
        self.evidence: FloatArray = -0.5 * (system[d, d] + np.log(volume))

    def moments(self, index: int | slice | np.ndarray = slice(None)) -> FloatArray:
        """Return the posterior mean of m for some candidates, shape (d, ...)."""
        system = self._system[:, :, index]
        moments = system[:-1, -1].copy()
        for i in reversed(range(len(moments))):
            moments[i] -= np.sum(system[i, i + 1 : -1] * moments[i + 1 :], axis=0)
            moments[i] /= system[i, i]
        return moments
