"""The sampler's model of some observations: all its candidates, with their prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..types import BoolArray, FloatArray, Geometry, IntArray
from .axes import Axes, disc_fields, whitened_gain
from .config import Config
from .layout import Layout
from .observations import Observations
from .others import Channels, sites_elsewhere
from .sampler.model import (
    CANDIDATE,
    CHANNEL,
    DISC,
    ELSEWHERE,
    WIDESPREAD,
    Dictionary,
    Model,
    Places,
    Prior,
    Profiles,
    Records,
)

# The entries of the table from which candidates are proposed, for each candidate.
_JUMPS = 4
# How often a site off the cortex is proposed, by all of the cortex. No small step leads to one.
_SITE_JUMPS = 0.025


@dataclass(frozen=True)
class Candidates:
    """The sampler's model, and what its candidates stand for.

    The layout's come first, then those ``elsewhere``, widespread activity and the ``channels``.
    """

    model: Model
    layout: Layout
    turn: FloatArray  # (r, rank): from whitened data to the model's rows
    unit: float  # What the model's lead field was divided by.
    elsewhere: list[str]  # The eyes' artefacts, and then each site's structure.
    deep: IntArray  # The candidates of those sites that are in the brain.
    channels: Channels
    n_orient: int

    def is_brain(self, candidates: IntArray) -> BoolArray:
        """Tell which of some candidates are sources, and no artefacts."""
        is_cortex = (candidates < len(self.layout.prior)) | (candidates == self.model.widespread)
        return is_cortex | np.isin(candidates, self.deep)

    def gain(self, locations: IntArray) -> FloatArray:
        """Return the whitened fields of unit moments at some locations, shape (n, n_orient, r)."""
        return self.model.dictionary.gain[locations, : self.n_orient, 0] * np.float32(self.unit)

    def fields(self, candidates: IntArray) -> FloatArray:
        """Return some candidates' B before it is scaled, shape (n, 3, r)."""
        records, gain, discs, _ = self.model.dictionary
        own = records[candidates]
        fields = own["mixture"][..., :3] @ gain[own["location"], :, 0]
        return fields + own["mixture"][..., 3:] * discs[own["disc"], None, 0]


def make_candidates(head: Geometry, observations: Observations, config: Config) -> Candidates:
    """Whiten the candidates, in the axes along which a field's errors are independent."""
    layout, sensors = Layout.of(head, config), observations.sensors
    channels = Channels.of(observations, config)
    axes = Axes.of(observations, channels.left_out, config)
    whitener = axes.turn @ observations.whitener
    data: FloatArray = axes.turn @ observations.columns
    names, sites, site_prior = sites_elsewhere(observations, whitener, data, config)
    single, channel_prior = channels.candidates(observations, whitener, config)
    others = np.concatenate([sites, np.zeros((1, 3, len(whitener))), single])
    kinds = np.repeat([ELSEWHERE, WIDESPREAD, CHANNEL], [len(sites), 1, len(single)])
    gain, unit = whitened_gain(head, observations, axes.turn, len(others), config)
    gain[-len(others) :, :, 0] = others
    records = _records(layout, gain[: -len(others), :, 0], kinds, config)
    prior = np.concatenate([layout.prior, site_prior, [config.widespread_odds], channel_prior])
    widespread, disc_share = (
        len(layout.prior) + len(sites),
        float(layout.prior @ (layout.disc >= 0)),
    )
    is_suspect = np.isin(channels.doubted, observations.suspects)
    likely = np.r_[
        len(layout.prior) + np.arange(len(sensors.ocular)),
        widespread + 1 + np.flatnonzero(is_suspect | channels.is_silent[channels.doubted]),
    ]
    deep = len(layout.prior) + np.flatnonzero([name in head.deep for name in names])
    allowed = _allowed(observations, layout, widespread, deep, len(prior))
    lattice = layout.mirror, layout.strides
    data, top = _limit_channels(data, whitener[:, channels.doubted[is_suspect]], config)
    model = Model(
        data=np.ascontiguousarray(data.T),
        rank=int(np.count_nonzero(axes.error)),
        dictionary=Dictionary(records, gain, disc_fields(layout, gain), config.pair_correlation),
        places=make_places(records, prior, allowed, *lattice, config.pair_share, likely.tolist()),
        profiles=make_profiles(observations.profiles, observations.prior),
        prior=Prior(
            log_odds=float(np.log(config.one_more) - config.source_cost * (config.alpha - 1)),
            least_energy=float(np.log(config.least_energy)),
            most_energy=float(np.log(top)),
            kind_shares=(1 - disc_share, disc_share, config.widespread_odds),
            kind_spread=config.kind_spread,
            error_spread=config.error_spread,
            skull_spread=config.skull_spread,
            misfit_spread=config.misfit_spread if observations.may_exceed else 0.0,
        ),
        error=axes.error,
        cortex=axes.cortex,
        cortex_axes=axes.cortex_axes,
        widespread=widespread,
    )
    return Candidates(model, layout, axes.turn, unit, names, deep, channels, head.axes.shape[1])


def _records(layout: Layout, gain: FloatArray, kinds: IntArray, config: Config) -> Records:
    """Describe the layout's candidates, given their ``gain``, and then others of some kinds."""
    records = np.zeros(len(layout.prior) + len(kinds), CANDIDATE)
    own, others = np.split(records, [len(layout.prior)])
    own["mixture"][..., :3], own["mixture"][..., 3] = layout.free, layout.along
    own["location"], own["disc"], own["cell"] = layout.location, layout.disc.clip(0), layout.cell
    own["kind"] = DISC * (layout.disc >= 0)
    strengths = np.sqrt(np.einsum("nor,nor->n", gain, gain), dtype=float)
    strengths = np.maximum(strengths / np.median(strengths), 1e-3)
    own["log_strength"] = 2 * (1 - config.depth) * np.log(strengths)[layout.location]
    others["mixture"], others["location"] = np.eye(3, 4), len(gain) + np.arange(len(kinds))
    others["kind"], others["cell"] = kinds, -1
    # An artefact may be far louder than the sources are.
    is_artefact = np.isin(records["kind"], [ELSEWHERE, CHANNEL])
    records["energy_width"] = config.energy_width * (1 + is_artefact)
    return records


def _limit_channels(
    data: FloatArray, channels: FloatArray, config: Config
) -> tuple[FloatArray, float]:
    """Return the data, and the strongest energy that they have apart from some channels (r, k).

    Those are turned down to a hundred times that, as more would exceed single precision.
    """
    channels = channels / (np.linalg.norm(channels, axis=0) + 1e-300)
    signals = np.linalg.lstsq(channels, data, rcond=1e-6)[0]
    top = max(np.linalg.norm(data - channels @ signals, 2) ** 2, 10 * config.least_energy)
    kept = np.sqrt(100 * top / np.maximum(np.sum(signals**2, axis=1), 100 * top))
    return data - (channels * (1 - kept)) @ signals, float(top)


def _allowed(
    observations: Observations, layout: Layout, widespread: int, deep: IntArray, n: int
) -> BoolArray:
    """Return the candidates of each source that must exist, and then those of any other."""
    is_source, n_brain = np.arange(n) == widespread, len(layout.prior)
    is_source[:n_brain] = True
    if observations.is_absent:
        is_source[deep] = True
        return ~is_source[None]
    if not observations.seeds:
        return np.array([is_source] * observations.is_present + [np.ones(n, bool)])
    allowed = np.zeros((len(observations.seeds) + 1, n), bool)
    for row, seed in zip(allowed, observations.seeds, strict=False):
        row[:n_brain] = np.isin(layout.location, seed) & (layout.disc < 0)
    allowed[-1] = ~is_source
    return allowed


def make_places(
    records: Records,
    prior: FloatArray,
    allowed: BoolArray,
    mirror: IntArray,
    strides: IntArray,
    pair_share: float,
    likely: Sequence[int] = (),
) -> Places:
    """Return the prior over places, and write each candidate's share of it into its record.

    Candidates with no cell are rare, but must be proposed: above all the ``likely`` ones, which
    cooling switches off.
    """
    cell = records["cell"][records["cell"] >= 0]
    n_brain, jumps = len(cell), prior.copy()
    jumps[n_brain:] = 0.1 / np.bincount(records["kind"])[records["kind"][n_brain:]]
    jumps[records["kind"] == ELSEWHERE] = _SITE_JUMPS
    jumps[list(likely)] += 0.15 / max(len(likely), 1)
    steps = np.indices((3, 3, 3)).reshape(3, -1) - 1
    log_near = np.full(2 * strides.sum() + 1, -np.inf)
    log_near[strides @ steps + strides.sum()] = np.log(0.5) * (3 + np.abs(steps).sum(0))
    records["log_prior"] = np.log(prior)
    return Places(
        candidates=records,
        allowed=allowed,
        cumulative=running_sums(prior),
        jumps=np.zeros(0, int),
        log_jump=np.zeros(0),
        first=np.r_[0, np.cumsum(np.bincount(cell, minlength=len(mirror)))],
        log_mass=np.log(np.bincount(cell, prior[:n_brain], len(mirror)) + 1e-300),
        mirror=mirror,
        strides=tuple(strides.tolist()),
        log_near=log_near,
        log_pair=float(np.log(pair_share / (1 - pair_share) + 1e-300)),
    ).proposing(np.ceil(_JUMPS * len(jumps) * jumps).astype(int))


def make_profiles(shares: FloatArray, prior: FloatArray) -> Profiles:
    """Return some profiles (n_profiles, J) with their prior, as the sampler draws from them."""
    by_column = running_sums((prior[:, None] * shares).T)
    return Profiles(np.ascontiguousarray(shares), running_sums(shares), by_column)


def running_sums(weights: FloatArray) -> FloatArray:
    """Return the cumulative sums along the last axis, from 0."""
    sums = np.zeros((*weights.shape[:-1], weights.shape[-1] + 1))
    np.cumsum(weights, axis=-1, out=sums[..., 1:])
    return sums
