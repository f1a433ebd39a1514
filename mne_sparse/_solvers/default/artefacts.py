"""What the draws hold that is not brain: eyes, heart, neck and channels with their own signal."""

from dataclasses import dataclass

import numpy as np

from ..kernels.background import unwhitener
from ..types import OUTSIDE, FloatArray
from .candidates import Candidates
from .config import Config
from .observations import Observations
from .parts import Parts


@dataclass(frozen=True)
class Artefacts:
    """Those that most draws have."""

    names: list[str]
    fields: list[FloatArray]  # (n_channels,) each
    waves: list[FloatArray]  # (n_columns,) each, for a whitened field of unit length
    channels: list[int]
    seen: FloatArray  # (rank, rank): takes those channels out of whitened data

    @classmethod
    def of(cls, observations: Observations, candidates: Candidates, parts: Parts) -> "Artefacts":
        """Gather them from the draws, with the channels that are known to be bad."""
        first = len(candidates.layout.prior)
        names, fields, waves = [], list[FloatArray](), list[FloatArray]()
        channels, last = set(candidates.channels.left_out), candidates.model.widespread
        for candidate in np.unique(parts.candidate[parts.candidate > last]):
            if parts.share(np.flatnonzero(parts.candidate == candidate)) >= 0.5:
                channels.add(int(candidates.channels.doubted[candidate - last - 1]))
        for name in (*observations.sensors.ocular, *OUTSIDE):
            sites = [first + i for i, own in enumerate(candidates.elsewhere) if own == name]
            if parts.share(own := np.flatnonzero(np.isin(parts.candidate, sites))) >= 0.5:
                field, wave, _ = parts.mean(own)
                back = unwhitener(observations.sensors, observations.whitener)
                names.append(name)
                fields.append(back @ (field @ candidates.turn))
                waves.append(np.linalg.norm(field) * wave)
        basis = np.linalg.qr(observations.whitener[:, sorted(channels)])[0]
        return cls(names, fields, waves, sorted(channels), np.eye(len(basis)) - basis @ basis.T)

    def bad_channels(
        self, observations: Observations, candidates: Candidates, fields: FloatArray, config: Config
    ) -> list[int]:
        """Return those of the channels that are bad, and not merely noisy.

        A bad one is flat, or what the ``fields`` leave of it is about as large as a usual record.
        With no source they leave all of it, and it must then be larger than any other.
        """
        channels, whitener, units = self.channels, observations.whitener, observations.sensors.units
        both = np.hstack([whitener[:, channels], whitener @ fields])
        norms = np.linalg.norm(both, axis=0) + 1e-300
        own = (np.linalg.pinv(both / norms, rcond=1e-2) / norms[:, None])[
            : len(channels)
        ] @ whitener
        power = np.sum((own @ observations.second_moment) * own, axis=1) / units[channels] ** 2
        records = observations.second_moment.diagonal() / units**2
        limit = config.bad_size**2 * np.median(records)
        if fields.shape[1] == len(self.fields):
            limit = np.delete(records, channels).max(initial=0)
        is_bad = (power > limit) | candidates.channels.is_silent[channels]
        return np.compress(is_bad | np.isin(channels, observations.bad_channels), channels).tolist()
