"""The candidates that are not in the source space: single channels, the eyes and other sites."""

from dataclasses import dataclass

import numpy as np

from ..kernels.background import unwhitener
from ..types import OUTSIDE, BoolArray, FloatArray, IntArray, Sensors
from .axes import channel_order
from .config import Config
from .eyes import eye_fields
from .observations import Observations


@dataclass(frozen=True)
class Channels:
    """The channels that can be bad alone."""

    doubted: IntArray  # Those that the sampler judges.
    left_out: list[int]  # Those that it is blind to.
    is_silent: BoolArray  # (n_channels,)

    @classmethod
    def of(cls, observations: Observations, config: Config) -> "Channels":
        """Sort them by what is known already."""
        sensors, order = observations.sensors, channel_order(observations.sensors)
        channels = order[_can_be_bad(sensors, observations.whitener)[order]]
        is_out = np.isin(channels, observations.bad_channels + observations.noisy)
        power = observations.second_moment.diagonal() / sensors.units**2
        is_silent = power < config.silence * np.median(power)
        return cls(channels[~is_out], channels[is_out].tolist(), is_silent)

    def candidates(
        self, observations: Observations, whitener: FloatArray, config: Config
    ) -> tuple[FloatArray, FloatArray]:
        """Return the fields (n, 3, r) and the prior of those that are doubted."""
        fields, own = np.zeros((len(self.doubted), 3, len(whitener))), whitener.T[self.doubted]
        fields[:, 0] = own / np.linalg.norm(own, axis=1, keepdims=True)
        share = config.channel_share_in_trials if observations.replicates else config.artefact_share
        prior = np.where(self.is_silent, config.silent_share, share / len(self.is_silent))
        return fields, prior[self.doubted]


def _can_be_bad(sensors: Sensors, whitener: FloatArray) -> BoolArray:
    """Tell which channels can be bad alone.

    Where most of the rank is gone, as after Maxwell filtering, each is a mixture of many sensors.
    """
    own = np.einsum("cr,rc->c", unwhitener(sensors, whitener), whitener)
    can_fail = (own > 0.1) & sensors.has_channels
    for group in (sensors.is_eeg, ~sensors.is_eeg):
        can_fail[group] &= own[group].sum() > 0.6 * group.sum()
    return can_fail


def sites_elsewhere(
    observations: Observations, whitener: FloatArray, data: FloatArray, config: Config
) -> tuple[list[str], FloatArray, list[float]]:
    """Return the name, the fields (n, 3, r) and the prior of each site: the eyes' come first."""
    names, fields, prior = list[str](), list[FloatArray](), list[float]()
    for name, block in observations.sensors.ocular.items():
        names.append(name)
        fields.append(eye_fields(block, own := observations.eyes.get(name), whitener, data, config))
        # Eyes do not move alike in every trial, so trials with no bursts speak against them.
        is_absent = observations.replicates and own is None
        prior.append(config.eye_share_in_trials if is_absent else config.artefact_share)
    for name, sites in observations.sensors.elsewhere.items():
        names += [name] * len(sites)
        fields += list(sites @ whitener.T)
        prior += [
            (config.outside_share if name in OUTSIDE else config.deep_share) / len(sites)
        ] * len(sites)
    unit = [own / (np.linalg.norm(own) or 1) for own in fields]
    return names, np.reshape(unit, (-1, 3, len(whitener))), prior
