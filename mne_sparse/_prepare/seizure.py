"""A seizure's first seconds and the time before them: their band, and their covariances in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft, signal

from .._solvers.kernels.background import inverse_root
from .._solvers.kernels.resampling import p_value, resample
from .._solvers.noise.covariance import by_reach, shrunk_whitener
from .._solvers.types import FloatArray, IntArray, Sensors
from .band_power import BandPower
from .segments import Band
from .sensors import Channels, make_whitener, sensor_variances
from .spectra import Spectra

_LOWEST, _HIGHEST = 1.5, 40.0  # Hz, between which the rhythm is looked for
_MUSCLE = 15.0  # Hz, above which muscle can outweigh the brain
_STEP = 0.25  # Hz
_SEGMENT = 1.0  # seconds, of a spectrum
_PIECE = 0.5  # seconds, or one cycle if that is longer
_N_FOLDS, _N_DRAWS = 4, 199
_EDGE = 0.25  # of the peak's rise, at which the band ends
_STANDS_OUT = 2.0  # times the largest rise of a like stretch of the baseline
# The samples, for each row, that the model of the baseline's covariance is worth. Shrunk as far as
# a response's, it leaves background rhythms that hide a seizure. From 1.3 to 4 do alike.
_BASELINE_PRIOR = 2.0


@dataclass(frozen=True)
class Rhythm:
    """The band in which power rose most, by what factor, and the most that the baseline's did."""

    band: Band
    rise: float
    chance: float
    is_narrow: bool = True

    @property
    def stands_out(self) -> bool:
        """Whether nothing like it happened in the baseline."""
        return self.rise > _STANDS_OUT * self.chance


def _densities(data: FloatArray, sfreq: float) -> tuple[FloatArray, FloatArray]:
    """Return frequencies, and the spectra (n_channels, n_freqs, n_segments) of short segments."""
    size = min(round(_SEGMENT * sfreq), data.shape[1])
    freqs, _, power = signal.spectrogram(
        data, sfreq, "hann", size, 3 * size // 4, round(sfreq / _STEP), detrend="linear"
    )
    return freqs, power


def find_rhythm(
    ictal: FloatArray,
    before: FloatArray,
    sfreq: float,
    passed: Band,
    band: Band | None,
    narrow: bool,
) -> Rhythm:
    """Find the narrow rise in power of some channels, within the band that the filters ``passed``.

    Muscle raises all frequencies, so each channel's median rise is divided out. One electrode
    cannot make a rhythm, so the channel that rises most is not counted. If not ``narrow``,
    the rise is the mean one below muscle's frequencies, and the band that of the most added power.
    """
    freqs, during = _densities(ictal, sfreq)
    low, high = max(_LOWEST, passed[0]), min(_HIGHEST, passed[1])
    low, high = (min(low, band[0]), max(high, band[1])) if band else (low, high)
    low = max(low, _STEP)
    inside = (freqs >= low - _STEP / 2) & (freqs <= high + _STEP / 2)
    freqs, during = freqs[inside], during[:, inside]
    earlier = _densities(before, sfreq)[1][:, inside]
    usual = np.median(earlier, axis=2) / np.log(2)  # the mean, but for artefacts
    usual = np.maximum(usual, 1e-3 * np.median(usual, axis=0) + 1e-300)
    allowed = np.abs(freqs - np.mean(band)) <= np.ptp(band) / 2 + _STEP / 2 if band else freqs > 0

    def rises(segments: FloatArray) -> FloatArray:
        # The geometric mean of the two halves keeps a single blink from passing for a rhythm.
        halves = [half.mean(axis=2) for half in np.array_split(segments, 2, axis=2) if half.size]
        ratio = np.prod([half / usual for half in halves], axis=0) ** (1 / len(halves))
        if narrow:
            ratio /= np.maximum(np.median(ratio, axis=1, keepdims=True), 1)
        else:
            slow = ratio[:, freqs <= max(_MUSCLE, freqs[0])]
            ratio = np.exp(np.log(slow + 1e-300).mean(axis=1, keepdims=True))
        return np.sort(ratio, axis=0)[-4 : -1 if len(ratio) > 1 else None].mean(axis=0) * allowed

    own, count = rises(during), min(during.shape[2], earlier.shape[2])
    starts = range(0, earlier.shape[2] - count + 1, max(count // 2, 1))
    chance = max(rises(earlier[:, :, start : start + count]).max() for start in starts)
    rise = float(own.max())
    if band is None:
        if not narrow:
            added = np.maximum(during.mean(axis=2) - usual, 0) / usual.mean(axis=1).mean()
            own = 1 + added.mean(axis=0) + 1e-9
        peak = int(own.argmax())
        # A harmonic may rise more than its fundamental, since the background falls.
        half = np.abs(freqs - freqs[peak] / 2) <= 2 * _STEP
        if narrow and half.any() and own[half].max() > max(own[peak] / 2, chance):
            peak = int(np.argmax(own * half))
        ends = np.flatnonzero(np.r_[True, own - 1 < _EDGE * (own[peak] - 1), True]) - 1
        first, last = ends[ends < peak].max() + 1, ends[ends > peak].min() - 1
        lower, upper = min(freqs[first], freqs[peak] - 1), max(freqs[last], freqs[peak] + 1)
        band = float(max(lower, low)), float(min(upper, high))
    return Rhythm(band, rise, float(chance), narrow)


def in_band(data: FloatArray, sfreq: float, band: Band) -> FloatArray:
    """Keep a stretch's cosines in a band. Unlike a filter, this takes in nothing from beyond it."""
    cosines = fft.dct(signal.detrend(data), norm="ortho")
    freqs = np.arange(data.shape[1]) * sfreq / 2 / data.shape[1]
    return fft.idct(
        cosines * (np.abs(freqs - np.mean(band)) <= (np.ptp(band) + freqs[1]) / 2), norm="ortho"
    )


def band_covariance(channels: Channels, waves: FloatArray, band: Band) -> FloatArray:
    """Return the covariance of a baseline's waves in a band, shrunk towards brain and sensor noise.

    The shrinkage is that of the band's independent samples, which are far fewer than the waves'.
    """
    projector, types = channels.projector, channels.types
    variances = sensor_variances(waves, types)
    white = make_whitener(variances, projector, types, {})
    white, reach = by_reach(white, channels.brain)
    rows = white @ waves
    n_independent = 2 * np.ptp(band) * waves.shape[1] / channels.source["sfreq"]
    sample = rows @ rows.T / rows.shape[1]
    whitener = shrunk_whitener(sample, n_independent, reach, _BASELINE_PRIOR) @ white
    units = np.sqrt(variances.diagonal())
    colour = projector @ (units[:, None] * np.linalg.pinv(whitener * units))
    return colour @ colour.T


def observe_seizure(
    channels: Channels,
    sensors: Sensors,
    ictal: FloatArray,
    usual: FloatArray,
    sfreq: float,
    band: Band,
    level: float,
    rng: Any,
) -> BandPower:
    """Return the patterns of a seizure's waves that are stronger than a baseline's ever are.

    A few seconds of a narrow band hold fewer independent samples than there are channels, so they
    must not enter the whitener. ``sensors`` are whitened by the baseline alone. Chance is the
    largest eigenvalue of as many seconds of the baseline, drawn in pieces, each whitened by a
    covariance that was estimated without it.
    """
    count = max(round(ictal.shape[1] / sfreq / max(_PIECE, 1 / np.mean(band))), 1)
    size, whitener = ictal.shape[1] // count, sensors.whitener
    pieces = []
    starts = np.arange(0, usual.shape[1] - size + 1, size)
    for fold in np.array_split(starts, min(_N_FOLDS, len(starts))):
        others = np.delete(usual, slice(fold[0], fold[-1] + size), axis=1)
        turn = (
            inverse_root(whitener @ band_covariance(channels, others, band) @ whitener.T) @ whitener
        )
        pieces += [own @ own.T / size for own in (turn @ usual[:, s : s + size] for s in fold)]
    draws = np.random.default_rng(rng).integers(len(pieces), size=(_N_DRAWS, count))

    def largest(drawn: IntArray) -> list[float]:
        return [np.linalg.eigvalsh(sum(pieces[i] for i in own))[-1] / count for own in drawn]

    null = resample(largest, draws, _N_DRAWS)
    white = whitener @ ictal
    values, vectors = np.linalg.eigh(white @ white.T / white.shape[1])
    p_values = p_value(values, null)
    kept = np.flatnonzero((values > np.median(null)) & (p_values[-1] <= level))
    # So scaled, chance would give the length of the strongest pattern of as much white noise.
    n_samples = 2 * np.ptp(band) * ictal.shape[1] / sfreq
    lengths = (np.sqrt(n_samples) + np.sqrt(len(values))) * np.sqrt(values[kept] / np.median(null))
    return BandPower(
        sensors,
        whitener,
        columns=vectors[:, kept] * lengths,
        is_rise=np.ones(len(kept), bool),
        p_values=p_values[kept],
        level=level,
        regularised=whitener,
        noisy=[],
    )


def band_spectra(data: FloatArray, waves: FloatArray, sfreq: float, band: Band) -> Spectra:
    """Return a stretch's spectra around a band, and the density of its ``waves`` in that."""
    freqs, margin = _densities(data[:1], sfreq)[0], max(band[1] - band[0], band[0] / 2)
    shown = (freqs > 0) & (freqs >= band[0] - margin) & (freqs <= band[1] + margin)
    inside = np.abs(freqs[shown] - np.mean(band)) <= (np.ptp(band) + _STEP) / 2
    density = waves @ waves.T / waves.shape[1] / (band[1] - band[0])

    def power(filters: FloatArray) -> FloatArray:
        if not len(filters):
            return np.zeros((0, shown.sum()))
        return _densities(filters @ data, sfreq)[1][:, shown].mean(axis=2)

    return Spectra(freqs[shown], power, density[None, None], inside[None] / inside.sum())
