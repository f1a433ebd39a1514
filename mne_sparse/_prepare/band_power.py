"""The spatial patterns whose band power differs between two conditions, by a permutation test.

Whitened by the two conditions' pooled covariance, their difference is a sum of outer products of
the sources' fields, plus noise of about the same size in every direction. Eigenvectors are kept if
their eigenvalue exceeds the median of the permutation maxima.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._solvers.default.config import Config
from .._solvers.default.observations import Observations
from .._solvers.default.sources import Sources
from .._solvers.kernels.background import inverse_root, unwhitener
from .._solvers.kernels.least_squares import whitener_without
from .._solvers.kernels.resampling import p_value, resample
from .._solvers.types import BoolArray, FloatArray, IntArray, Sensors, Solution
from .screen import noisy_electrodes

LEVEL = 0.05
_N_PERMUTATIONS, _BATCH = 199, 25
# Pieces with more than this many times the typical power count as if they had that much.
_LOUDEST = 1.5
# Patterns that swing by more than this many times the typical variance are only levelled.
_LEVELLED = 4.0
# An eigenvector's noise is not white but brain-like, and so worth less. Measured: rhythms.py.
_TRUST = 0.7
# The share of each channel's power that the time courses' filters take to be its own noise.
_BLUNT = 0.05
# Without pieces, chance is read from the bulk of the eigenvalues. Real EEG, which is not
# stationary, reaches about 1.15 times a semicircle's edge with no change.
_BEYOND_EDGE = 1.35


@dataclass(frozen=True)
class BandPower:
    """The patterns that changed, as columns with noise of unit variance."""

    sensors: Sensors
    whitener: FloatArray  # (rank, n_channels)
    columns: FloatArray  # (rank, n_patterns)
    is_rise: BoolArray  # (n_patterns,)
    p_values: FloatArray  # (n_patterns,), corrected over all patterns; NaN without pieces
    level: float  # The largest p-value with which a source is kept.
    # The first whitener suppresses the rhythm's own field, so that any error in a field would
    # cancel the rhythm, as in a beamformer. The time courses take this one.
    regularised: FloatArray
    noisy: list[int]  # Electrodes with much noise of their own. A brain's rhythm spreads to others.

    def observations(self, seeds: Sequence[IntArray] = ()) -> Observations:
        """Return what is localised. A source's energy lies on the rises or on the falls."""
        columns = self.columns if self.columns.size else np.zeros((len(self.whitener), 1))
        sides = [side for side in (self.is_rise, ~self.is_rise) if side.any()] or [np.ones(1, bool)]
        shares = np.array(sides) + 1e-6
        colour = unwhitener(self.sensors, self.sensors.whitener)
        return Observations(
            self.sensors,
            self.whitener,
            columns,
            profiles=shares / shares.sum(1, keepdims=True),
            prior=np.full(len(shares), 1 / len(shares)),
            stretches=shares.T,
            second_moment=colour @ colour.T,
            bad_channels=self.noisy,
            seeds=list(seeds),
        )

    def source_p_values(self, found: Sources) -> FloatArray:
        """Return for each source the p-value of the clearest pattern in which it stands out."""
        scores = np.abs(found.waves[: len(found.sources)])
        known = self.p_values if len(self.p_values) else np.ones(1)
        return np.array([known[row >= min(3, row.max())].min() for row in scores])

    def significant(self, found: Sources) -> Sources:
        """Return the sources that the test does not reject."""
        is_kept = ~(self.source_p_values(found) > self.level) & bool(len(self.p_values))
        return found.only(np.flatnonzero(is_kept))

    def filters(self, found: Sources) -> FloatArray:
        """Return the map (n_sources, n_channels) from the sensors to the sources' amplitudes."""
        filters = found.filters(whitener_without(self.regularised, found.bad_channels))
        filters = filters @ self.sensors.projector
        filters[:, found.bad_channels] = 0
        return filters


def band_config(config: Config) -> Config:
    """Return the default method's numbers for a change in power."""
    return replace(config, disc_share=config.rhythm_disc_share)


def at_unit_amplitude(found: Sources) -> Solution:
    """Return sources with an amplitude of 1 each, whatever their probability of existing."""
    ones = np.ones(len(found.sources))
    artefacts = dict.fromkeys(found.artefacts, np.zeros((len(found.fields), 1)))
    return replace(found, weights=ones).solution(ones[:, None], artefacts=artefacts)


def observe_band_power(
    sensors: Sensors,
    active: FloatArray,
    reference: FloatArray,
    *,
    paired: bool,
    rises_only: bool,
    level: float,
    sensor_error: float,
    rng: Any,
    flips: FloatArray | None = None,
) -> BandPower:
    """Compare two conditions' covariances (n_pieces, n_channels, n_channels).

    ``sensors.whitener`` whitens their mean. If ``paired``, piece i of one belongs with piece i of
    the other. ``flips`` (n, n_pieces) are then the signs to try, by default random ones. No
    pattern is kept unless one is significant at ``level``.
    """
    channels = sensors.whitener * sensors.noise_std

    def loaded(share: float) -> FloatArray:
        return (
            inverse_root(np.eye(len(channels)) + share * channels @ channels.T) @ sensors.whitener
        )

    whitener = loaded(sensor_error**2 / 2)
    pieces = whitener @ np.concatenate([active, reference]) @ whitener.T
    power = np.einsum("irr->i", pieces)
    if paired:
        power = np.tile(power.reshape(2, -1).mean(0), 2)
    weight = 1 / np.maximum(power / (_LOUDEST * np.median(power)), 1)
    n_active, has_pieces = len(active), len(active) > 1
    signs = np.where(np.arange(len(pieces)) < n_active, 1.0, -1.0)
    turn = np.eye(len(whitener))
    if has_pieces:
        # Some patterns, such as blinks and bursts of alpha, vary far more than others.
        swings = (pieces - np.average(pieces, 0, weight)) * weight[:, None, None]
        spread = swings.reshape(-1, len(whitener))
        sizes, patterns = np.linalg.eigh(spread.T @ spread)
        sizes = 1 + np.maximum(sizes, 0) / np.median(sizes)
        # The turn acts on both sides, so it would sink a pattern that swings alone, as a strong
        # rhythm does between the conditions. Beyond a point, it only levels.
        turn = (patterns / (sizes * np.minimum(sizes, _LEVELLED)) ** 0.25) @ patterns.T
        whitener, pieces = turn @ whitener, turn @ pieces @ turn

    def differences(signs: FloatArray) -> FloatArray:
        sides = [(sign * signs > 0) * weight for sign in (1, -1)]
        first, second = (side / side.sum(-1, keepdims=True) for side in sides)
        return np.tensordot(first - second, pieces, 1)

    values, vectors = np.linalg.eigh(differences(signs))
    # The share of each pattern's pooled variance that one condition has and the other lacks.
    changed = np.minimum(np.abs(values) / 2 / np.sum((turn @ vectors) ** 2, axis=0), 1 - 1e-4)
    if has_pieces:
        rng = np.random.default_rng(rng)
        if paired:
            if flips is None:
                flips = rng.choice([-1.0, 1.0], (_N_PERMUTATIONS, n_active))
            permuted = np.hstack([flips, -flips])
        else:
            permuted = rng.permuted(np.tile(signs, (_N_PERMUTATIONS, 1)), axis=1)
        null = resample(
            lambda own: np.linalg.eigvalsh(differences(own))[:, [0, -1]], permuted, _BATCH
        )
        edges = np.median(np.abs(null), axis=0)
        edge = edges[(values > 0).astype(int)]
        # Each tail is measured by its own edge, which differs with unequal amounts of data.
        largest = (np.abs(null) / edges)[:, int(rises_only) :].max(1)
        p_values = p_value(np.abs(values) / edge * (1 - 1e-9), largest)
        is_clear = p_values <= level * 0.8
    else:
        values = np.arctanh(np.clip(values / 2, -0.999, 0.999))  # Half the log of a power ratio.
        edge = np.median(np.abs(values - np.median(values))) / 0.404 + 1e-12
        p_values, is_clear = np.full(len(values), np.nan), np.abs(values) > _BEYOND_EDGE * edge
    ratio, allowed = np.abs(values) / edge, (values > 0) | (not rises_only)
    kept = np.flatnonzero((ratio > 1) & allowed & (is_clear & allowed).any())
    if not has_pieces:
        kept = kept[is_clear[kept]]
    # An eigenvector x times the edge above it has this length in units of its own noise.
    lengths = _TRUST * np.sqrt(len(values)) * (ratio[kept] + np.sqrt(ratio[kept] ** 2 - 1))
    # The pooled covariance holds the change, and so suppresses its own field: the stronger the
    # rhythm, the less like it any candidate would be. Undo that, but for what chance would do.
    stretch = np.sqrt((1 - changed[kept] / ratio[kept]) / (1 - changed[kept]))
    whitener = whitener + (vectors[:, kept] * (stretch - 1)) @ (vectors[:, kept].T @ whitener)
    lengths *= stretch
    return BandPower(
        sensors,
        whitener,
        columns=vectors[:, kept] * lengths,
        is_rise=values[kept] > 0,
        p_values=p_values[kept],
        level=level,
        regularised=loaded(_BLUNT),
        noisy=noisy_electrodes(sensors),
    )
