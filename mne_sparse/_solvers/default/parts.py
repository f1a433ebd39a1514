"""The sources of all draws, as one list."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..types import FloatArray, IntArray
from .sampler.chains import Draws


@dataclass(frozen=True)
class Parts:
    """Every source of every draw; a pair is two."""

    n_chains: int
    n_draws: int  # In all chains.
    error_factor: float  # The head's own, on the variance of the fields' errors.
    draw: IntArray
    slot: IntArray  # Within its draw. A pair's parts share it.
    candidate: IntArray
    moments: FloatArray  # (n, 3)
    fields: FloatArray  # (n, r)
    waves: FloatArray  # (n, n_columns)

    @classmethod
    def of(cls, draws: Draws) -> "Parts":
        """List the parts of some chains' draws."""
        n_chains, each = draws.deviance.shape
        candidates = np.stack([draws.sources["one"], draws.sources["two"]], axis=-1)
        chain, draw, slot, side = part = np.nonzero(candidates >= 0)
        moments = draws.sources["moment"][chain, draw, slot].reshape(-1, 2, 3)
        return cls(
            n_chains=n_chains,
            n_draws=n_chains * each,
            error_factor=np.exp(draws.shared["log_error"].mean()),
            draw=chain * each + draw,
            slot=slot,
            candidate=candidates[part],
            moments=moments[np.arange(len(side)), side] * draws.scales[part][:, None],
            fields=draws.fields[part],
            waves=draws.waves[chain, draw, slot],
        )

    def __add__(self, other: "Parts") -> "Parts":
        """Join the parts of other chains to these."""
        n_draws = self.n_draws + other.n_draws
        shares = self.n_draws / n_draws, other.n_draws / n_draws
        names = "slot", "candidate", "moments", "fields", "waves"
        return Parts(
            self.n_chains + other.n_chains,
            n_draws,
            self.error_factor ** shares[0] * other.error_factor ** shares[1],
            np.r_[self.draw, self.n_draws + other.draw],
            *(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names),
        )

    @cached_property
    def energies(self) -> FloatArray:
        """What each part adds to the sum of squares."""
        return np.vecdot(self.fields, self.fields) * np.vecdot(self.waves, self.waves)

    def share(self, which: IntArray) -> float:
        """Return the share of the draws that have one of some parts."""
        return len(np.unique(self.draw[which])) / self.n_draws

    def signal(self, which: IntArray) -> FloatArray:
        """Return the posterior mean of some parts' sum, shape (r, n_columns)."""
        return (self.fields[which].T @ self.waves[which]).astype(float) / self.n_draws

    def mean(self, which: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return that mean as a field and a unit waveform, and each part's amplitude."""
        mean = self.signal(which)
        wave = np.linalg.eigh(mean @ mean.T)[1][:, -1] @ mean
        wave /= np.linalg.norm(wave) or 1
        return mean @ wave, wave, self.waves[which] @ wave
