"""What makes two recordings differ without the brain: flat stretches, cleaning, filters and gain.

A permutation test finds any difference, so these are found first and kept out of it. A filter or a
gain scales all spatial patterns alike, whereas a rhythm hardly reaches the weakest. So both are
read from the spectrum of the weaker half of the principal components.
"""

from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
from scipy import linalg, stats

from .._solvers.types import BoolArray, FloatArray
from .._utils.notes import Notes, listed
from .channels import MIN_RANK
from .screen import flat_segments
from .segments import Band, Segments
from .sensors import Channels, channel_scale

# Flatness is judged in blocks of so many seconds.
_FLAT_BLOCK = 0.25
# A recording lacks a spatial pattern that has less than this share of the other's variance.
_LACKING = 0.01
# No brain's spectrum falls by 10 dB within a factor of 1.5 in frequency, or has a dip of 2 dB that
# is narrower than 2 * _NOTCH_HZ, in its weakest patterns.
_EDGE_DB, _EDGE_FACTOR, _NOTCH_DB, _NOTCH_HZ = 10.0, 1.5, 2.0, 3.0
# A frequency that a filter has halved is not compared.
_HALF_DB = 3.0
# The electrodes' gains are taken to differ at this p-value, and are then fitted in so many steps.
_GAIN_LEVEL, _GAIN_STEPS = 1e-3, 8


@dataclass(frozen=True)
class Survey:
    """A first look at a condition."""

    cov: FloatArray  # outside the band, in which the brain's effect is
    band_cov: FloatArray
    n_samples: int  # independent ones in ``cov``
    amplitudes: FloatArray  # (n_segments, n_blocks, n_channels), of the steps between samples

    @classmethod
    def of(cls, segments: Segments, names: list[str], band: Band) -> "Survey":
        """Read the segments once."""
        freqs, amplitudes = segments.freqs, []
        inside = (freqs >= band[0] - freqs[1]) & (freqs <= band[1] + freqs[1])
        outside = ~inside & (freqs > 0) & (freqs < max(3 * band[1], 45))
        covs = np.zeros((2, len(names), len(names)))
        n_blocks = max(int(1 / freqs[1] / _FLAT_BLOCK), 1)
        edges = np.linspace(0, segments.size - 1, n_blocks, endpoint=False).astype(int)
        for data in segments(names):
            amplitudes.append(np.add.reduceat(np.abs(np.diff(data)), edges, axis=1).T)
            waves = segments.fourier(data)
            for cov, own in zip(covs, (outside, inside), strict=True):
                parts = np.hstack([waves[:, own].real, waves[:, own].imag])
                cov += parts @ parts.T / len(segments.places)
        n_samples = 2 * int(outside.sum()) * len(amplitudes)
        return cls(covs[0], covs[1], n_samples, np.array(amplitudes))


def without_flat(
    cuts: list[Segments], surveys: list[Survey], channels: Channels, paired: bool, notes: Notes
) -> tuple[list[Segments], list[str]]:
    """Return the segments that are nowhere flat, and the channels that would cost too many."""
    flats = [flat_segments(survey.amplitudes) for survey in surveys]
    shares = np.array([single.sum(0) / max(np.sum(~whole), 1) for whole, single in flats])
    is_reference = (shares == 1).all(0)  # or dead in both, which makes no difference either
    is_bad = (shares > 0.25).any(0) & ~is_reference
    if bad := np.compress(is_bad, channels.names).tolist():
        # One recording's reference is flat throughout, and no cause for doubt.
        (notes.add if np.isin(shares[:, is_bad], (0, 1)).all() else notes.warn)(
            f"Left out, as they are flat in a part of the data: {listed(bad)}."
        )
    unwanted = [whole | single[:, ~is_bad & ~is_reference].any(1) for whole, single in flats]
    trials = [cut.places[own, 0] for cut, own in zip(cuts, unwanted, strict=True)]
    kept = []
    for cut, own, spoilt in zip(cuts, unwanted, trials, strict=True):
        if cut.per_trial:
            own = np.isin(cut.places[:, 0], np.concatenate(trials) if paired else spoilt)
        if own.any():
            (notes.warn if own.mean() > 0.1 else notes.add)(
                f"Left out {own.sum()} of the {len(own)} segments of {cut.name}, as they are flat."
            )
        kept.append(cut.without(own))
    return kept, bad


def without_channels(channels: Channels, names: list[str]) -> Channels:
    """Return all but some channels."""
    kept = [row for row, name in enumerate(channels.names) if name not in names]
    names, types = ([own[row] for row in kept] for own in (channels.names, channels.types))
    return replace(channels, names=names, types=types)


def shared_channels(covs: list[FloatArray], channels: Channels, notes: Notes) -> Channels:
    """Leave out what cleaning has taken from only one of two recordings.

    Interpolation and ICA both give ``x - a (n·x)``, so that the data lack the pattern ``n``, and
    the recordings agree once ``a`` is projected out. For interpolation ``a`` is a channel; for ICA
    it is the regression of the other recording on ``n·x``. The one that leaves them more alike is
    taken.
    """
    projector, interpolated, fields = channels.projector, [], []
    scale = channel_scale(projector @ sum(covs) @ projector, channels.types)
    covs = [projector @ cov @ projector / np.outer(scale, scale) for cov in covs]
    covs = [cov / (np.median(cov.diagonal()) or 1.0) for cov in covs]
    singles = projector / scale[:, None]
    for name, (own, other) in zip(("inst", "control"), (covs, covs[::-1]), strict=True):
        if not (count := (lacking := _lacking(own, other)).shape[1]):
            continue
        weights = np.linalg.qr(singles.T @ lacking)[0]
        rows = linalg.qr(weights.T, mode="r", pivoting=True)[1][:count].tolist()
        # At the cap's edge, a neighbour's weight can exceed that of the interpolated channel.
        rivals = np.argsort(-np.linalg.norm(weights, axis=1))[: 4 * count].tolist()
        for place in range(count if count <= 8 else 0):
            others = rows[:place] + rows[place + 1 :]
            rows[place] = min(
                (row for row in [rows[place], *rivals] if row not in others),
                key=lambda row: _mismatch(covs, singles[:, [*others, row]]),
            )
        # The regression is fitted to these data, so it also removes their sampling error: that of
        # one row and one column of the covariance for each pattern.
        allowance = 1 + 2 * count / len(own)
        if _mismatch(covs, singles[:, rows]) <= allowance * _mismatch(covs, other @ lacking):
            interpolated += (found := [channels.names[row] for row in sorted(rows)])
            notes.add(
                f"Left out of both recordings: {listed(found)}. In {name} only, other channels "
                "predict them, as after interpolation or with bridged electrodes."
            )
        else:
            fields.append(scale[:, None] * (other @ lacking))
            notes.warn(
                f"Only {name} lacks {count} spatial pattern(s), as after ICA. They were projected "
                "out of both recordings, but cleaning can leave differences that look like "
                "sources. Clean both alike, with one ICA."
            )
    projs = [_projection(np.linalg.qr(own)[0].T, channels.names) for own in fields]
    return without_channels(replace(channels, projs=[*channels.projs, *projs]), interpolated)


def _lacking(own: FloatArray, other: FloatArray) -> FloatArray:
    """Return the patterns, as columns, that are next to nothing in one covariance only."""
    values, vectors = np.linalg.eigh(own)
    rounding = 1e-9 * values[-1]
    small = vectors[:, values < max(2 * _LACKING * np.median(values), rounding)]
    if not small.size or not rounding > 0:
        return small[:, :0]
    floor = max(_LACKING**2.5 * np.median(np.linalg.eigvalsh(other)), rounding)
    floored = small.T @ own @ small + floor * np.eye(small.shape[1])
    ratios, mixtures = linalg.eigh(small.T @ other @ small, floored)
    return small @ mixtures[:, ratios > 1 / _LACKING]


def _mismatch(covs: list[FloatArray], fields: FloatArray) -> float:
    """Return how much two covariances differ once some fields are projected out."""
    basis = linalg.null_space(fields.T)
    one, other = (basis.T @ cov @ basis for cov in covs)
    values, vectors = np.linalg.eigh(one + other)
    whitener = (vectors / np.sqrt(np.abs(values) + 1e-300))[:, values > 1e-9 * values[-1]]
    shares = np.linalg.eigvalsh(whitener.T @ (one - other) @ whitener)
    return float(np.sum((shares - np.median(shares)) ** 2))


def _projection(vectors: FloatArray, names: list[str]) -> Any:
    data = dict(nrow=len(vectors), ncol=len(names), row_names=None, col_names=names, data=vectors)
    return mne.Projection(data=data, desc="Removed from one recording", active=False)


def channel_gains(
    covs: list[FloatArray], channels: Channels, notes: Notes
) -> tuple[Channels, FloatArray]:
    """Return the channels, and the factors that take the control's electrodes to the data's gains.

    Gains ``1 + e`` add ``E C + C E`` to a covariance ``C``, for ``E = diag(e)``. That ties weak
    patterns to strong ones, as no source does. If it explains more of the covariances' difference
    than chance would, the gains are fitted. A reference then no longer shifts all electrodes alike
    but by their gains, so that pattern is projected out too.
    """
    eeg, factors = np.flatnonzero(channels.is_eeg), np.ones(len(channels.names))
    if len(eeg) < MIN_RANK:
        return channels, factors
    projector, one, other = (own[np.ix_(eeg, eeg)] for own in (channels.projector, *covs))
    values, vectors = np.linalg.eigh(projector @ (one + other) @ projector)
    removed = vectors[:, values <= 1e-9 * values[-1]]
    if len(eeg) - 2 * removed.shape[1] <= MIN_RANK:
        return channels, factors
    powers = [np.sum(vectors * (own @ vectors), axis=0)[removed.shape[1] :] for own in (one, other)]
    other = other * np.median(powers[0] / (powers[1] + 1e-300))  # A common gain is not fitted here.
    logs, p_value = _log_gains(one, other, removed, np.zeros(len(eeg)))
    if p_value > _GAIN_LEVEL:
        return channels, factors
    for _ in range(_GAIN_STEPS):
        blind = np.hstack([removed, (gains := np.exp(logs))[:, None] * removed])
        logs = _log_gains(one, other * np.outer(gains, gains), blind, logs)[0]
    gains = np.exp(logs)
    factors[eeg] = gains / np.median(gains)
    notes.add(
        f"The electrodes' gains differ between the recordings, by {np.std(factors[eeg]):.1%} "
        "(standard deviation). The control was scaled to match."
    )
    blind = linalg.null_space(removed.T)
    pattern = blind @ linalg.orth(blind.T @ (gains[:, None] * removed))
    projection = _projection(pattern.T, [channels.names[row] for row in eeg])
    return replace(channels, projs=[*channels.projs, projection]), factors


def _log_gains(
    one: FloatArray, other: FloatArray, blind: FloatArray, applied: FloatArray
) -> tuple[FloatArray, float]:
    """Return the log gains that the whitened difference shows, and the p-value of there being any.

    The largest change is left out, as it may be a rhythm. Gains that vary smoothly over the scalp
    look like sources, and are poorly determined. So the better half of the regression's directions
    tells how much the gains spread, and that is the prior of all. It holds for the whole of a
    gain, of which ``other`` already has the part ``applied``.
    """
    basis, mean = linalg.null_space(blind.T), (one + other) / 2
    changes, filters = linalg.eigh(basis.T @ (one - other) @ basis, basis.T @ mean @ basis)
    kept = np.abs(changes).argsort()[:-1]
    changes, filters = changes[kept] - changes[kept].mean(), basis @ filters[:, kept]
    fields = mean @ filters
    passed = filters @ fields.T
    normal = 2 * ((filters @ filters.T) * (fields @ fields.T) + passed * passed.T)
    sizes, directions = (own[..., len(one) // 2 :] for own in np.linalg.eigh(normal))
    matches = 2 * (filters * fields) @ changes
    explained = np.sum((matches @ directions) ** 2 / sizes)
    degrees = len(sizes), len(kept) * (len(kept) + 1) // 2 - len(sizes)
    noise = (changes @ changes - explained) / degrees[1] + 1e-300
    matches += normal @ applied
    ratio = np.mean((matches @ directions) ** 2 / sizes) / noise
    prior = max(ratio - 1, 0) / sizes.mean()  # the gains' variance over the noise's
    logs = prior * np.linalg.solve(prior * normal + np.eye(len(one)), matches)
    return logs, float(stats.f.sf(ratio, *degrees))


def weak_patterns(cov: FloatArray, channels: Channels) -> FloatArray:
    """Return, as rows, the weaker half of a covariance's principal components, of unit variance."""
    cov = channels.projector @ cov @ channels.projector
    scale = channel_scale(cov, channels.types)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    rank = np.flatnonzero(values > 1e-6 * values[-1])
    weak = rank[: (len(rank) + 1) // 2]
    return (vectors[:, weak] / np.sqrt(values[weak])).T / scale @ channels.projector


@dataclass(frozen=True)
class Background:
    """The spectrum of a recording's weak patterns."""

    freqs: FloatArray  # above 0 Hz
    db: FloatArray
    error_db: float  # the standard error of its level

    @classmethod
    def of(cls, segments: Segments, names: list[str], patterns: FloatArray) -> "Background":
        """Average the segments' spectra. Loud ones count less, as they do in the test."""
        waves = (segments.fourier(patterns @ data)[:, 1:] for data in segments(names))
        power = np.array([np.sum(np.abs(own) ** 2, axis=0) for own in waves]) + 1e-300
        levels = np.median(power / np.median(power, axis=0), axis=1)
        mean = np.mean(power / np.maximum(levels / 1.5, 1)[:, None], axis=0)
        error = np.std(10 * np.log10(levels)) / np.sqrt(len(levels))
        return cls(segments.freqs[1:], 10 * np.log10(mean), float(error))

    def stop_bands(self) -> tuple[BoolArray, BoolArray]:
        """Return the frequencies beyond the edge of a low- or high-pass, and those of a notch."""
        freqs, db = self.freqs, self.db
        if (stride := int(0.25 / np.median(np.diff(freqs)))) > 1:  # Finer steps only add noise.
            starts = np.arange(0, len(freqs), stride)
            sizes = np.diff(starts, append=len(freqs))
            freqs, db = (np.add.reduceat(own, starts) / sizes for own in (freqs, db))
            beyond, notch = (np.repeat(own, sizes) for own in Background(freqs, db, 0).stop_bands())
            return beyond, notch

        def within(lows: FloatArray, highs: FloatArray, reduce: Any) -> FloatArray:
            ends = zip(np.searchsorted(freqs, lows), np.searchsorted(freqs, highs), strict=True)
            return np.array([reduce(db[a:b]) if b > a else -np.inf for a, b in ends])

        low_pass = db < within(freqs / 2 / _EDGE_FACTOR, freqs / _EDGE_FACTOR, min) - _EDGE_DB
        high_pass = db < within(freqs * _EDGE_FACTOR, freqs * 2 * _EDGE_FACTOR, min) - _HALF_DB
        # The stop band goes on for as long as the spectrum stays down.
        if low_pass.any():
            low_pass |= (freqs > freqs[low_pass][0]) & (db < db[low_pass][0] + _HALF_DB)
        if high_pass.any():
            high_pass |= (freqs < freqs[high_pass][-1]) & (db < db[high_pass][-1] + _HALF_DB)
        sides = [
            within(freqs + start * _NOTCH_HZ, freqs + (start + 1) * _NOTCH_HZ, np.median)
            for start in (-1.5, 0.5)
        ]
        beyond = low_pass | high_pass
        return beyond, (db < np.minimum(*sides) - _NOTCH_DB) & ~beyond

    def near(self, beyond: BoolArray, notch: BoolArray, factor: float) -> BoolArray:
        """Return the frequencies within a factor of an edge, or next to a notch."""
        freqs, found = self.freqs, np.zeros(len(self.freqs), bool)
        for stop in freqs[beyond]:
            found |= (freqs > stop / factor) & (freqs < stop * factor)
        for stop in freqs[notch]:
            found |= np.abs(freqs - stop) <= _NOTCH_HZ
        return found


def equalise(both: list[Background], band: Band, notes: Notes) -> tuple[float, FloatArray]:
    """Return what takes the control's power to the gain and the filters of the data.

    That is a factor, and another for each frequency of ``both[0]``: 0 if it cannot be compared.
    """
    freqs, shared = both[0].freqs, both[0].freqs <= both[1].freqs[-1] + 1e-6
    both = [replace(own, freqs=freqs, db=np.interp(freqs, own.freqs, own.db)) for own in both]
    ratio, stops = both[0].db - both[1].db, [own.stop_bands() for own in both]
    beyond, notch = np.any(stops, axis=0)
    clear = shared & ~both[0].near(beyond, notch, 2 * _EDGE_FACTOR)
    clear = clear if clear.any() else ~both[0].near(beyond, notch, _EDGE_FACTOR)
    inside = (freqs >= band[0] - 1e-9) & (freqs <= band[1] + 1e-9)
    gain = _gain_db(ratio, clear, freqs, band, np.hypot(both[0].error_db, both[1].error_db))
    if gain:
        side = "less" if gain > 0 else "more"
        (notes.warn if abs(gain) > 1 else notes.add)(
            f"At all frequencies the control has {abs(gain):.1f} dB {side} power than inst, as "
            "with another gain. It was scaled to match."
        )
    ratio = ratio - gain
    level = np.median(ratio[clear]) if clear.any() else 0.0
    differs = shared & (np.abs(ratio - level) > _NOTCH_DB / 2)
    filtered = inside & both[0].near(beyond & differs, notch & differs, 2 * _EDGE_FACTOR)
    lost = filtered & (np.abs(ratio - level) > _HALF_DB)
    factors = np.where(lost, 0, np.where(filtered, 10 ** (ratio / 10), 1))
    if filtered.any():
        nearest = freqs[(beyond | notch) & differs]
        nearest = nearest[np.abs(nearest - np.mean(band)).argmin()]
        cause = (
            f"The spectra show that the recordings were filtered differently, near {nearest:.3g} Hz"
        )
        if 2 * lost.sum() > inside.sum():
            raise ValueError(f"{cause}. Filter both alike, or choose a band that both have.")
        left_out = f" {lost.sum()} of {inside.sum()} frequencies were left out." * bool(lost.any())
        notes.warn(f"{cause}. The control was scaled to match within the band.{left_out}")
    return 10 ** (gain / 10), factors


def _gain_db(
    ratio: FloatArray, clear: BoolArray, freqs: FloatArray, band: Band, error: float
) -> float:
    """Return the difference that the band shares with the frequencies on both sides of it."""
    zones = [clear & own for own in (freqs < band[0], freqs > band[1])]
    zones.append(clear & ~zones[0] & ~zones[1])
    levels = np.array([ratio[zone].mean() for zone in zones if zone.any()])
    if not (zones[0] | zones[1]).any() or abs(gain := np.median(ratio[clear])) < 3 * error:
        return 0.0
    # A difference that is far smaller in one of them is no gain, but muscle or the brain.
    return float(np.sign(gain) * np.clip(2 * np.min(np.sign(gain) * levels), 0, abs(gain)))


def filter_beside(background: Background, bands: list[Band]) -> bool:
    """Tell whether a filter reaches a band's flanks. Refuse it if it has taken much of one."""
    freqs, (beyond, notch) = background.freqs, background.stop_bands()
    flanks = [(freqs >= low - 1e-9) & (freqs <= high + 1e-9) for low, high in bands[1:]]
    for (low, high), flank in zip(bands[1:], flanks, strict=True):
        if 4 * np.sum((beyond | notch) & flank) > flank.sum():
            raise ValueError(
                f"The spectrum shows a filter within {low:.3g} to {high:.3g} Hz, so the "
                "frequencies next to the band cannot be its reference. Give a control or a "
                "baseline."
            )
    return bool(np.any(background.near(beyond, notch, 2) & np.any(flanks, axis=0)))
