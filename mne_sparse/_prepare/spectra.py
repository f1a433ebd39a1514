"""From continuous data, trials or a cross-spectral density to covariances in a band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from .._solvers.types import FloatArray
from .._utils.notes import Notes
from . import comparable
from .channels import check_finite
from .comparable import Background, Survey
from .segments import Band, Segments, Stretches, samples_of, separate_trials, trial_starts
from .sensors import Channels

Window = tuple[float | None, float | None]


@dataclass(frozen=True)
class Spectra:
    """One condition's real cross-spectra, in squared sensor units per Hz."""

    freqs: FloatArray  # in and around the band
    # For spatial filters (n_filters, n_channels), their spectra (n_filters, n_freqs) in all the
    # data. It reads them again, as a cross-spectrum at each frequency can outgrow the data.
    power: Callable[[FloatArray], FloatArray]
    # (n_bands, n_pieces, n_channels, n_channels): each band's mean, for each trial or block
    pieces: FloatArray
    weights: FloatArray  # (n_bands, n_freqs): what each frequency has in each band's mean


def check_band(fmin: float, fmax: float, info: mne.Info) -> None:
    """Refuse a band that the data do not have."""
    low, high = info["highpass"], min(info["lowpass"], info["sfreq"] / 2)
    if not 0 < fmin < fmax:
        raise ValueError(f"The band needs 0 < fmin < fmax, in Hz; got {fmin} and {fmax}.")
    if fmax > info["sfreq"] / 2 or fmin >= high or fmax <= low:
        raise ValueError(
            f"The band {fmin:g} to {fmax:g} Hz lies outside that of the data, {low:g} to {high:g} "
            "Hz. Choose a band inside it, or use data that were filtered and sampled less narrowly."
        )


def flanks(band: Band, step: float, info: mne.Info) -> list[Band]:
    """Return the neighbouring bands, below and above, clear of the band's own leakage."""
    gap, width = max(step, 0.1 * (band[1] - band[0])), max(band[1] - band[0], 3 * step)
    lower = min(width, max(band[0] / 2, step))
    below, above = (band[0] - gap - lower, band[0] - gap), (band[1] + gap, band[1] + gap + width)
    if width > 3 * lower:  # A reference that is noisier than the band would feign rises.
        raise ValueError(
            f"The band {band[0]:g} to {band[1]:g} Hz is too wide for its neighbouring frequencies "
            "to be its reference. Narrow it, or give a control or a baseline."
        )
    if below[0] < max(info["highpass"], step) or above[1] > min(info["lowpass"], info["sfreq"] / 2):
        raise ValueError(
            f"The frequencies next to the band, {below[0]:.3g} to {above[1]:.3g} Hz, are not all "
            "in the data, so they cannot be its reference. Give a control or a baseline."
        )
    return [below, above]


def compare(
    given: dict[str, Any],
    channels: Channels,
    band: Band,
    window: Window,
    baseline: Window | None,
    notes: Notes,
) -> tuple[Channels, list[Spectra], list[FloatArray]]:
    """Return the channels that the data and their reference share, their spectra, and their pieces.

    ``given`` has "inst", and may have "control". With neither that nor a baseline, the reference is
    the neighbouring frequencies.
    """
    alone = len(given) == 1 and baseline is None
    if isinstance(given["inst"], CrossSpectralDensity):
        channels, both, weak = _of_densities(list(given.values()), channels, band, notes)
    else:
        cuts = _cut(given, channels.names, band, window, baseline, notes)
        channels, both, weak = _of_segments(cuts, channels, band, "control" in given, notes)
    if alone:
        return channels, *_against_neighbours(both[0], weak, notes)
    return channels, both, [own.pieces[0] for own in both]


def _cut(
    given: dict[str, Any], names: list[str], band: Band, window: Window, baseline: Any, notes: Notes
) -> list[Segments]:
    """Return the data, then any control or baseline, as like segments that do not overlap."""
    inst, parts = given["inst"], []
    for name, data in given.items():
        is_epochs = isinstance(data, mne.BaseEpochs)
        is_alike = is_epochs == isinstance(inst, mne.BaseEpochs)
        windows = {name: samples_of(data, window if is_alike else (None, None))}
        if baseline is not None:
            quiet, own = samples_of(data, baseline), windows[name]
            if window[0] is None and quiet.stop < own.stop:
                own = slice(quiet.stop, own.stop)
            if min(own.stop, quiet.stop) - max(own.start, quiet.start) > 1:
                raise ValueError(
                    f"baseline={baseline} overlaps the window. Set tmin and tmax beside it."
                )
            windows = {name: own, "baseline": quiet}
        trials: Any = ()
        if is_epochs and len(
            data := data if data.preload else data.copy().drop_bad(verbose="error")
        ):
            longest = max(own.stop - own.start for own in windows.values())
            if len(trials := separate_trials(trial_starts(data, names), longest)) < len(data):
                notes.add(
                    f"The trials of {name} overlap, and a permutation test needs independent "
                    f"ones. So {len(trials)} of the {len(data)} were used."
                )
        parts += [
            Stretches.of(data, n, own, trials, len(windows) > 1) for n, own in windows.items()
        ]
    seconds = min(part.segment_seconds(band) for part in parts)
    return [part.cut(seconds, band[0]) for part in parts]


def _of_segments(
    cuts: list[Segments], channels: Channels, band: Band, has_control: bool, notes: Notes
) -> tuple[Channels, list[Spectra], FloatArray | None]:
    """Return the channels, the spectra, and the weak patterns if a filter reaches the flanks."""
    freqs, names = cuts[0].freqs, channels.names
    bands = [band] if len(cuts) > 1 else [band, *flanks(band, freqs[1], channels.source)]
    surveys = [Survey.of(cut, names, band) for cut in cuts]
    whole = cuts
    cuts, flat = comparable.without_flat(cuts, surveys, channels, not has_control, notes)
    surveys = [
        survey if len(cut.places) == len(before.places) else Survey.of(cut, names, band)
        for survey, cut, before in zip(surveys, cuts, whole, strict=True)
    ]
    channels = comparable.without_channels(channels, flat)

    def chosen(cov: FloatArray) -> FloatArray:
        rows = [names.index(name) for name in channels.names]
        return cov[np.ix_(rows, rows)]

    # With fewer samples, a covariance lacks patterns by chance.
    if has_control and min(survey.n_samples for survey in surveys) > 4 * len(names):
        channels = comparable.shared_channels([chosen(s.cov) for s in surveys], channels, notes)
    factors: FloatArray = np.ones(len(freqs) - 1)
    weak, gains = None, np.ones((len(cuts), len(channels.names)))
    if (has_control or len(cuts) == 1) and all(survey.band_cov.any() for survey in surveys):
        if has_control:  # First, as uneven gains leak into the weak patterns and feign a level.
            covs = [chosen(survey.band_cov) for survey in surveys]
            channels, gains[1] = comparable.channel_gains(covs, channels, notes)
        covs = [chosen(survey.cov + survey.band_cov) for survey in surveys]
        covs[-1] = covs[-1] * np.outer(gains[-1], gains[-1])
        pooled = np.sum([cov / (np.median(cov.diagonal()) or 1.0) for cov in covs], axis=0)
        patterns = comparable.weak_patterns(pooled, channels)
        backgrounds = [
            Background.of(cut, channels.names, patterns * own)
            for cut, own in zip(cuts, gains, strict=True)
        ]
        if has_control:
            gain, factors = comparable.equalise(backgrounds, band, notes)
            gains[1] *= np.sqrt(gain)
        elif comparable.filter_beside(backgrounds[0], bands):
            weak = patterns
    per_piece, both = min(cut.per_piece for cut in cuts), []
    for cut, scale, own in zip(cuts, gains, (factors > 0, factors), strict=False):
        nearest = np.clip(np.round(cut.freqs / freqs[1]).astype(int) - 1, 0, len(own) - 1)
        both.append(_measure(cut, channels.names, bands, per_piece, scale, own[nearest]))
    return channels, both, weak


def _selections(freqs: FloatArray, bands: list[Band], remedy: str) -> FloatArray:
    """Return weights (n_bands, n_freqs) that average each band."""
    inside = np.array([(freqs >= low - 1e-9) & (freqs <= high + 1e-9) for low, high in bands])
    for (low, high), own in zip(bands, inside, strict=True):
        if not own.any():
            raise ValueError(f"There is no frequency from {low:.4g} to {high:.4g} Hz. {remedy}")
    return inside / inside.sum(1, keepdims=True)


def _measure(
    cut: Segments,
    names: list[str],
    bands: list[Band],
    per_piece: int,
    gains: FloatArray,
    factors: FloatArray,
) -> Spectra:
    """Return the spectra of some data, read a segment at a time. ``bands[0]`` is the band.

    Each piece takes ``per_piece`` of its segments. Pieces can be exchanged between conditions
    only if they are equally noisy: otherwise the condition with the smaller ones seems weaker.
    Channels are scaled by ``gains``, and power by each frequency's factor; 0 leaves it out.
    """
    freqs, (low, high) = cut.freqs, bands[0]
    margin = max(high - low, low / 2)
    shown = (freqs >= min(low - margin, *np.ravel(bands)) - 1e-9) & (freqs > 0)
    shown &= freqs <= max(high + margin, *np.ravel(bands)) + 1e-9
    remedy = f"Segments of {1 / freqs[1]:.3g} s resolve {freqs[1]:.3g} Hz: widen the band."
    usable = np.where(factors > 0, freqs, np.nan)[shown]
    weights = _selections(usable, bands, f"Too little data for the band. {remedy}")
    pieces = np.zeros((len(bands), cut.n_pieces, len(names), len(names)))
    for count, data in enumerate(cut(names)):
        piece, place = divmod(count, cut.per_piece)
        if piece < cut.n_pieces and (place + piece * per_piece) % cut.per_piece < per_piece:
            waves = cut.fourier(data)[:, shown] * np.outer(gains, np.sqrt(factors[shown]))
            for own, weight in zip(pieces, weights, strict=True):
                parts = np.hstack([waves[:, weight > 0].real, waves[:, weight > 0].imag])
                own[piece] += weight.max() / per_piece * parts @ parts.T

    def power(filters: FloatArray) -> FloatArray:
        total = np.zeros((len(filters), shown.sum()))
        for data in cut(names) if len(filters) else ():
            total += np.abs(cut.fourier(filters * gains @ data)[:, shown]) ** 2
        return np.where(factors > 0, factors, 1)[shown] * total / len(cut.places)

    return Spectra(freqs[shown], power, pieces, weights)


def _of_densities(
    densities: list[CrossSpectralDensity], channels: Channels, band: Band, notes: Notes
) -> tuple[Channels, list[Spectra], None]:
    """Return the spectra that cross-spectral densities hold. Each is one piece."""

    def matrices(csd: CrossSpectralDensity) -> FloatArray:
        rows = np.ix_(*[[csd.ch_names.index(name) for name in channels.names]] * 2)
        mean = np.array([csd.get_data(index=i).real[rows] for i in range(len(csd.frequencies))])
        check_finite(mean.transpose(1, 0, 2), channels.names, "The cross-spectral density")
        return mean

    if len(densities) > 1:
        covs = [matrices(csd).mean(0) for csd in densities]
        channels = comparable.shared_channels(covs, channels, notes)
    both: list[Spectra] = []
    bands = [band]
    for csd in densities:
        freqs, mean = np.array([np.mean(own) for own in csd.frequencies]), matrices(csd)
        if len(densities) == 1:
            step = float(np.median(np.diff(freqs))) if len(freqs) > 1 else band[1] - band[0]
            bands += flanks(band, step, channels.source)
        remedy = (
            f"The band lies outside the cross-spectral density's, {freqs.min():.4g} to "
            f"{freqs.max():.4g} Hz. Compute it over the band, and with no control its neighbours."
        )
        weights = _selections(freqs, bands, remedy)
        pieces = np.tensordot(weights, mean, 1)[:, None]
        if both:
            covs = [both[0].pieces[0, 0], pieces[0, 0]]
            channels, gains = comparable.channel_gains(covs, channels, notes)
            mean, pieces = (own * np.outer(gains, gains) for own in (mean, pieces))
        both.append(Spectra(freqs, partial(_filtered_power, mean), pieces, weights))
    return channels, both, None


def _filtered_power(matrices: FloatArray, filters: FloatArray) -> FloatArray:
    return np.sum((filters @ matrices) * filters, axis=2).T


def _against_neighbours(
    own: Spectra, weak: FloatArray | None, notes: Notes
) -> tuple[list[Spectra], list[FloatArray]]:
    """Return, as the reference, what a power law through the flanks gives in the band.

    If a filter has lowered the flanks, it is raised until it fits the ``weak`` patterns.
    """
    inside, below, above = own.pieces
    middles = [np.exp(np.log(own.freqs[weight > 0]).mean()) for weight in own.weights]
    share = np.log(middles[0] / middles[1]) / np.log(middles[2] / middles[1])
    low, high = (np.einsum("icc->c", side) for side in (below, above))
    fall = float(np.median(high[low > 0] / low[low > 0]))
    # The mean of the flanks, each carried to the band, is never below a pattern's own power law.
    reference = (1 - share) * fall**share * below + share * fall ** (share - 1) * above
    if weak is not None:
        powers = [_filtered_power(side, weak).sum(0) for side in (inside, reference)]
        if (excess := np.median(powers[0] / powers[1])) > 1:
            reference *= excess
            notes.add(
                "The spectrum shows a filter near the band, so the reference was raised by "
                f"{10 * np.log10(excess):.1f} dB, to the level of the weakest spatial patterns."
            )
    slope = np.log(fall) / np.log(middles[2] / middles[1])
    used = own.freqs[own.weights.any(0)]
    law = (own.freqs / middles[0]) ** slope
    law[(own.freqs < used.min()) | (own.freqs > used.max())] = np.nan
    mean = reference.mean(0, keepdims=True)
    curve = replace(own, power=lambda filters: _filtered_power(mean, filters) * law)
    return [own, curve], [inside, reference]
