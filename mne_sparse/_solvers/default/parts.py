"""The sources of all draws, as one list."""

from dataclasses import dataclass

import numpy as np

from ..types import BoolArray, FloatArray, IntArray
from .observations import Observations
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
    is_response: BoolArray
    moments: FloatArray  # (n, 3)
    fields: FloatArray  # (n, r)
    weight: FloatArray  # 1 for a response.
    waves: FloatArray  # (n, n_columns), times the weight

    @classmethod
    def of(cls, batches: list[Draws], observations: Observations) -> "Parts":
        """List the parts of some batches of chains, over the columns that may hold a response.

        Background activity counts by the share of its power that the other columns do not have.
        """
        profiles, n_columns = observations.profiles, len(observations.stretches)
        is_background = np.arange(len(profiles)) >= len(profiles) - observations.n_backgrounds
        columns, n_chains, each = [], 0, batches[0].deviance.shape[1]
        for draws in batches:
            parts = np.stack([draws.sources["one"], draws.sources["two"]], axis=-1)
            chain, draw, slot, side = part = np.nonzero(parts >= 0)
            source = chain, draw, slot
            moments = draws.sources["moment"][source].reshape(-1, 2, 3)[np.arange(len(side)), side]
            waves, profile = draws.waves[source], draws.sources["profile"][source]
            weight, is_own = np.ones(len(waves), np.float32), is_background[profile]
            if is_own.any() and n_columns < profiles.shape[1]:
                power = waves[is_own] ** 2 * observations.variances
                weight[is_own] = _excess(power, profiles[profile[is_own]], n_columns)
            columns.append(
                (
                    (n_chains + chain) * each + draw,
                    slot,
                    parts[part],
                    ~is_own,
                    moments * draws.scales[part][:, None],
                    draws.fields[part],
                    weight,
                    weight[:, None] * waves[:, :n_columns],
                )
            )
            n_chains += len(parts)
        factor = np.exp(np.concatenate([draws.shared["log_error"] for draws in batches]).mean())
        arrays = map(np.concatenate, zip(*columns, strict=True))
        return cls(n_chains, n_chains * each, factor, *arrays)

    @property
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


def _excess(power: FloatArray, profiles: FloatArray, n_columns: int) -> FloatArray:
    """Return the share of each waveform's power in the first columns that the rest lack."""
    window, rest = (
        np.sum(power[:, part], axis=1) / np.sum(profiles[:, part], axis=1)
        for part in (np.s_[:n_columns], np.s_[n_columns:])
    )
    return np.maximum(1 - rest / (window + 1e-30), 0)
