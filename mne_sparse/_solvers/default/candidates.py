"""The whitened fields of all candidates: dipoles, discs, the eyes and single channels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._utils.compiled import cached_njit
from ..kernels.background import brain, sharpening, unwhitener
from ..types import BoolArray, FloatArray, Geometry, IntArray, Sensors
from .config import Config
from .layout import Layout
from .observations import Observations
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
from .sampler.numerics import BLOCK

# The entries of the table from which candidates are proposed, for each candidate.
_JUMPS = 4


@dataclass(frozen=True)
class Candidates:
    """The sampler's model, and what its candidates stand for.

    The layout's come first, then the ``eyes``, widespread activity and the ``channels``.
    """

    model: Model
    layout: Layout
    turn: FloatArray  # (r, rank): from whitened data to the model's rows
    unit: float  # What the model's lead field was divided by.
    eyes: list[str]
    channels: IntArray
    is_silent: BoolArray  # (n_channels,)
    n_orient: int

    def is_brain(self, candidates: IntArray) -> BoolArray:
        """Tell which of some candidates are focal sources or widespread activity."""
        return (candidates < len(self.layout.prior)) | (candidates == self.model.widespread)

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
    """Whiten the candidates, in the axes in which the entries of a field's error are independent."""
    layout, sensors = Layout.of(head, config), observations.sensors
    turn, error, cortex, cortex_axes = _axes(observations, config)
    whitener = turn @ observations.whitener
    data: FloatArray = turn @ observations.columns
    eyes, eye_fields, eye_prior = _eyes(observations, whitener, data, config)
    order = _channel_order(sensors)
    channels = order[can_be_bad(sensors, observations.whitener)[order]]
    power = observations.second_moment.diagonal() / sensors.units**2
    is_silent = power < config.silence * np.median(power)
    single = np.zeros((len(channels), 3, len(whitener)))
    single[:, 0] = whitener.T[channels] / np.linalg.norm(whitener.T[channels], axis=1)[:, None]
    n_brain, n_other = len(layout.prior), len(eyes) + 1 + len(channels)
    gain, unit = _whitened_gain(head, observations, turn, n_other, config)
    n_locations, others = len(head.positions), np.arange(n_other)
    gain[n_locations:, :, 0] = np.concatenate([eye_fields, np.zeros((1, 3, len(turn))), single])
    discs = np.zeros((max(layout.discs.shape[0], 1), *gain.shape[2:]), np.float32)
    _sum_discs(
        discs, gain, layout.flux, layout.discs.indptr, layout.discs.indices, layout.discs.data
    )

    strengths = np.sqrt(np.einsum("nor,nor->n", *[gain[:n_locations, :, 0]] * 2), dtype=float)
    log_strength = (
        2 * (1 - config.depth) * np.log(np.maximum(strengths / np.median(strengths), 1e-3))
    )
    is_tested = bool(observations.replicates)
    channel_share = config.channel_share_in_trials if is_tested else config.artefact_share
    channel_prior = np.where(
        is_silent[channels], config.silent_share, channel_share / len(is_silent)
    )
    prior = np.concatenate([layout.prior, eye_prior, [config.widespread_odds], channel_prior])
    widespread, disc_share = n_brain + len(eyes), float(layout.prior[layout.disc >= 0].sum())
    records = np.zeros(len(prior), CANDIDATE)
    own, rest = records[:n_brain], records[n_brain:]
    own["mixture"][..., :3], own["mixture"][..., 3] = layout.free, layout.along
    own["location"], own["disc"], own["cell"] = layout.location, layout.disc.clip(0), layout.cell
    own["kind"], own["log_strength"] = DISC * (layout.disc >= 0), log_strength[layout.location]
    rest["mixture"], rest["location"], rest["cell"] = np.eye(3, 4), n_locations + others, -1
    rest["kind"] = np.repeat([ELSEWHERE, WIDESPREAD, CHANNEL], [len(eyes), 1, len(channels)])
    is_artefact = np.isin(records["kind"], [ELSEWHERE, CHANNEL])
    records["energy_width"] = config.energy_width * (1 + is_artefact)
    suspects = np.flatnonzero(np.isin(channels, observations.suspects) | is_silent[channels])
    likely = n_brain + np.r_[np.arange(len(eyes) + 1), len(eyes) + 1 + suspects]
    allowed = _allowed(observations, layout, widespread, len(prior))
    lattice = layout.mirror, layout.strides
    data, top = _limit_channels(data, whitener[:, observations.suspects], config)
    model = Model(
        data=np.ascontiguousarray(data.T),
        rank=int(np.count_nonzero(error)),
        dictionary=Dictionary(records, gain, discs, config.pair_correlation),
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
        error=error,
        cortex=cortex,
        cortex_axes=cortex_axes,
        widespread=widespread,
    )
    return Candidates(model, layout, turn, unit, eyes, channels, is_silent, head.axes.shape[1])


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


def _allowed(observations: Observations, layout: Layout, widespread: int, n: int) -> BoolArray:
    """Return the candidates of each source that must exist, and then those of any other."""
    is_source, n_brain = np.arange(n) == widespread, len(layout.prior)
    is_source[:n_brain] = True
    if observations.is_absent:
        return ~is_source[None]
    if not observations.seeds:
        return np.array([is_source] * observations.is_present + [np.ones(n, bool)])
    allowed = np.zeros((len(observations.seeds) + 1, n), bool)
    for row, seed in zip(allowed, observations.seeds, strict=False):
        row[:n_brain] = np.isin(layout.location, seed) & (layout.disc < 0)
    allowed[-1] = ~is_source
    return allowed


def _channel_order(sensors: Sensors) -> IntArray:
    """Return an order of the channels that is the same however they were listed."""
    return np.lexsort(sensors.sensor_gain[:, :3].T)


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
    jumps[n_brain:] = 0.15 / max(len(prior) - n_brain, 1)
    jumps[list(likely)] += 0.25 / max(len(likely), 1)
    steps = np.indices((3, 3, 3)).reshape(3, -1) - 1
    log_near = np.full(2 * strides.sum() + 1, -np.inf)
    log_near[strides @ steps + strides.sum()] = np.log(0.5) * (3 + np.abs(steps).sum(0))
    counts = np.ceil(_JUMPS * len(jumps) * jumps).astype(int)
    records["log_prior"], records["log_jump"] = np.log(prior), np.log(counts / counts.sum())
    return Places(
        candidates=records,
        allowed=allowed,
        cumulative=running_sums(prior),
        jumps=np.repeat(np.arange(len(counts), dtype=np.int32), counts),
        first=np.r_[0, np.cumsum(np.bincount(cell, minlength=len(mirror)))],
        log_mass=np.log(np.bincount(cell, prior[:n_brain], len(mirror)) + 1e-300),
        mirror=mirror,
        strides=tuple(strides.tolist()),
        log_near=log_near,
        log_pair=float(np.log(pair_share / (1 - pair_share) + 1e-300)),
    )


def make_profiles(shares: FloatArray, prior: FloatArray) -> Profiles:
    """Return some profiles (n_profiles, J) with their prior, as the sampler draws from them."""
    by_column = running_sums((prior[:, None] * shares).T)
    return Profiles(np.ascontiguousarray(shares), running_sums(shares), by_column)


def running_sums(weights: FloatArray) -> FloatArray:
    """Return the cumulative sums along the last axis, from 0."""
    sums = np.zeros((*weights.shape[:-1], weights.shape[-1] + 1))
    np.cumsum(weights, axis=-1, out=sums[..., 1:])
    return sums


def _axes(observations: Observations, config: Config) -> tuple[FloatArray, ...]:
    """Return the axes of a field's error, its variances, and a widespread field's with their axes.

    A person's own fields differ from the model's in the way that their background activity does,
    so that has a share in both. The error is each sensor's own plus a field of diffuse cortex,
    plus any that was measured.
    """
    sensors, whitener = observations.sensors, observations.whitener
    cortex, own = brain(sensors), whitener * sensors.units
    size = np.sum((sensors.projector @ cortex @ sensors.projector).diagonal() / sensors.units**2)
    cortex = whitener @ cortex @ whitener.T
    size, cortex = size / np.trace(cortex), cortex / np.trace(cortex)
    colour = unwhitener(sensors, whitener) / sensors.units[:, None]
    background = config.own_share * colour.T @ colour / np.sum(colour**2)
    cortex = (1 - config.own_share) * cortex + background
    error = config.sensor_error**2 * size / own.shape[1] * own @ own.T
    error += config.brain_error**2 * cortex
    if sensors.field_error is not None and config.head_error:
        error += size * own @ sensors.field_error @ own.T
    reached = np.linalg.eigh(cortex)[1][:, ::-1]
    if len(reached) > config.most_rank:  # A bad channel shows most where sources do not reach.
        both = np.hstack([whitener[:, observations.suspects[: config.most_rank // 2]], reached])
        reached = np.linalg.qr(both[:, : config.most_rank])[0]
    error = reached.T @ error @ reached
    error += config.white_error**2 / len(error) * np.eye(len(error))
    errors, turn = _principal_axes(error, reached.T @ observations.columns)
    turn = turn @ reached.T
    cortex = turn @ cortex @ turn.T + np.diag(errors)
    variances, axes = _principal_axes(cortex, turn @ observations.columns)
    spare = 0, -len(errors) % BLOCK  # Rows of zeros change nothing, and fill the vectors.
    return np.pad(turn, (spare, (0, 0))), *(np.pad(own, spare) for own in (errors, variances, axes))


def _principal_axes(covariance: FloatArray, data: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the variances and their axes as rows.

    The data give each axis its sign, so the chains do not depend on reference or channel order.
    """
    values, vectors = np.linalg.eigh(covariance)
    signs = np.where(np.sum((vectors.T @ data) ** 3, axis=1) < 0, -1, 1)
    return np.maximum(values, 0), np.ascontiguousarray((vectors * signs).T)


def _whitened_gain(
    head: Geometry, observations: Observations, turn: FloatArray, n_spare: int, config: Config
) -> tuple[FloatArray, float]:
    """Return the model's lead field, with some spare locations, and what it was divided by."""
    sensors, whitener, (n, n_orient) = (
        observations.sensors,
        observations.whitener,
        head.axes.shape[:2],
    )
    cortex, change = whitener @ brain(sensors) @ whitener.T, sharpening(sensors, whitener)
    change -= np.eye(len(change)) * np.vdot(change, cortex) / np.trace(cortex)  # Size is free.
    unit = float(np.sqrt(np.trace(cortex)))
    both = np.vstack([turn, config.skull_error * turn @ change]) @ whitener / unit
    gain = np.zeros((n + n_spare, 3, len(both)), np.float32)
    order = _channel_order(sensors)  # Single precision rounds a sum by the order of its terms.
    by_column, both = np.take(sensors.sensor_gain.T, order, 1).astype(np.float32), both[:, order]
    if n_orient == 3:
        np.matmul(by_column, both.T.astype(np.float32), out=gain[:n].reshape(3 * n, -1))
    else:
        gain[:n, 0] = by_column @ both.T.astype(np.float32)
    return gain.reshape(len(gain), 3, 2, -1), unit


@cached_njit(nogil=True, fastmath=True)
def _sum_discs(
    out: FloatArray,
    gain: FloatArray,
    flux: FloatArray,
    ends: IntArray,
    members: IntArray,
    shares: FloatArray,
) -> None:
    """Add up each disc's field along the normals. The discs are a compressed sparse matrix."""
    gain, out = gain.reshape(len(gain), 3, -1), out.reshape(len(out), -1)
    sheet = np.zeros((len(flux), out.shape[1]), np.float32)
    for n in range(len(flux)):
        for axis in range(flux.shape[1]):
            factor = np.float32(flux[n, axis])
            for i in range(out.shape[1]):
                sheet[n, i] += factor * gain[n, axis, i]
    for disc in range(len(ends) - 1):
        for entry in range(ends[disc], ends[disc + 1]):
            n, share = members[entry], shares[entry]
            for i in range(out.shape[1]):
                out[disc, i] += share * sheet[n, i]


def _eyes(
    observations: Observations, whitener: FloatArray, data: FloatArray, config: Config
) -> tuple[list[str], FloatArray, list[float]]:
    """Return the names, fields and priors of the artefacts: each with its two main errors."""
    names, fields, prior = [], [], []
    for name, block in observations.sensors.ocular.items():
        own = observations.eyes.get(name)
        field, doubt = (block[0], 1.0) if own is None else (own, 0.2)
        field, errors = whitener @ field, doubt * config.ocular_error * block[1:] @ whitener.T
        # Of its many ways to be wrong, one is that which the data along its waveform suggest.
        wave = field @ data / (field @ field or 1)
        left = (data - np.outer(field, wave)) @ wave
        suggested = np.linalg.solve(
            wave @ wave * errors @ errors.T + np.eye(len(errors)), errors @ left
        )
        _, sizes, axes = np.linalg.svd(errors, full_matrices=False)
        both = np.vstack(
            [
                field,
                suggested @ errors / max(np.linalg.norm(suggested) / config.ocular_reach, 1),
                sizes[0] * axes[0],
            ]
        )
        names.append(name)
        fields.append(both / (np.linalg.norm(both) or 1))
        # Eyes do not move alike in every trial, so trials with no bursts speak against them.
        is_absent = observations.replicates and own is None
        prior.append(config.eye_share_in_trials if is_absent else config.artefact_share)
    return names, np.reshape(fields, (-1, 3, len(whitener))), prior


def can_be_bad(sensors: Sensors, whitener: FloatArray) -> BoolArray:
    """Tell which channels can be bad alone.

    Where most of the rank is gone, as after Maxwell filtering, each is a mixture of many sensors.
    """
    own = np.einsum("cr,rc->c", unwhitener(sensors, whitener), whitener)
    can_fail = (own > 0.1) & sensors.has_channels
    for group in (sensors.is_eeg, ~sensors.is_eeg):
        can_fail[group] &= own[group].sum() > 0.6 * group.sum()
    return can_fail
