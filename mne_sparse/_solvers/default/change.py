"""The default method on a change in power, whose columns are the patterns that changed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..kernels.background import unwhitener
from ..kernels.least_squares import whitener_without
from ..types import BoolArray, FloatArray, Geometry, IntArray, Sensors, Solution
from .config import Config
from .localise import localise
from .observations import Observations


@dataclass(frozen=True)
class BandPower:
    """The patterns that changed, as columns with noise of unit variance."""

    whitener: FloatArray  # (rank, n_channels)
    columns: FloatArray  # (rank, n_patterns)
    is_rise: BoolArray  # (n_patterns,)
    p_values: FloatArray  # (n_patterns,), corrected over all patterns; NaN without pieces
    # The first whitener suppresses the rhythm's own field, so that any error in a field would
    # cancel the rhythm, as in a beamformer. The time courses take this one.
    regularised: FloatArray
    noisy: list[int]  # Electrodes with much noise of their own. A brain's rhythm spreads to others.


@dataclass(frozen=True)
class Change:
    """A solution for unit amplitudes, the map from the sensors to them, and their p-values."""

    solution: Solution
    filters: FloatArray  # (n_sources, n_channels)
    p_values: FloatArray
    weights: FloatArray  # The probability that each source exists, which scales none of these.


def solve_change(
    sensors: Sensors,
    head: Geometry,
    band: BandPower,
    level: float,
    config: Config,
    rng: Any,
    seeds: Sequence[IntArray] = (),
) -> Change:
    """Localise the patterns that changed. A source's energy lies on the rises or on the falls.

    Each of any ``seeds`` gets a source, whatever its p-value.
    """
    columns = band.columns if band.columns.size else np.zeros((len(band.whitener), 1))
    sides = [side for side in (band.is_rise, ~band.is_rise) if side.any()] or [np.ones(1, bool)]
    shares = np.array(sides) + 1e-6
    colour = unwhitener(sensors, sensors.whitener)
    observations = Observations(
        sensors,
        band.whitener,
        columns,
        profiles=shares / shares.sum(1, keepdims=True),
        prior=np.full(len(shares), 1 / len(shares)),
        stretches=shares.T,
        second_moment=colour @ colour.T,
        bad_channels=band.noisy,
        seeds=list(seeds),
    )
    # The whitener's covariance holds the rhythm itself, so it is no guide to a widespread field.
    config = replace(config, disc_share=config.rhythm_disc_share, own_share=0.0)
    found = localise(head, observations, config, rng)
    # A source has the p-value of the clearest pattern in which it stands out.
    scores = np.abs(found.waves[: len(found.sources)])
    known = band.p_values if len(band.p_values) else np.ones(1)
    p_values = np.array([known[row >= min(3, row.max())].min() for row in scores])
    is_kept = ~(p_values > level) & bool(len(band.p_values))
    found = found.only(kept := np.flatnonzero(is_kept | bool(seeds)))
    artefacts = dict.fromkeys(found.artefacts, np.zeros((len(sensors.is_eeg), 1)))
    unweighted = replace(found, weights=np.ones(len(kept)))
    solution = unweighted.solution(np.ones((len(kept), 1)), artefacts=artefacts)
    filters = found.filters(whitener_without(band.regularised, found.bad_channels))
    return Change(solution, filters, p_values[kept], found.weights)
