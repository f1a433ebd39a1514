"""Measuring the noise of a response, once.

Its level comes only from where there is no response: the differences between trials, the baseline
and a given covariance. The fitted window gives the shape of the spectrum where nothing else does.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from ..kernels.background import brain, inverse_root, segments, to_cosines, unwhitener
from ..types import BoolArray, FloatArray, Noise, Problem
from .covariance import blind, by_reach, loud_channels, mixture, shrunk_whitener
from .spectrum import frequencies, smoothed, with_drift, within_band

# The brain's share of the noise's variance where nothing says otherwise.
_BRAIN_SHARE = 0.8
# Noise more than 60 dB below the data is lost in the rounding of single precision.
_LEAST_NOISE = 1e-6
# The samples, for each row, that the model of the covariance is worth. A real response resembles
# the noise's loudest patterns more than a head model does, so whitening fully would suppress it.
# Trials are weighed by the response's frequencies, and a given covariance is mostly of others.
_PRIOR_OF_TRIALS, _PRIOR_OF_GIVEN = 60.0, 200.0
# Cosines of noise (n, n_channels, n_freqs), their frequencies, and their variance when whitened.
_Samples = tuple[FloatArray, FloatArray, FloatArray]


@dataclass(frozen=True)
class _Spectrum:
    """The variance of the window's cosines, and of the cosines that it was measured in."""

    variance: FloatArray  # (n_times,)
    in_band: BoolArray  # (n_times,)
    samples: list[_Samples]  # For each condition with trials, or for all baselines.


def with_noise(
    problem: Problem, n_samples: float = np.inf, corrected: tuple[float, float] | None = None
) -> Problem:
    """Return a problem with the measured noise and its whitener.

    The problem's own whitener is that of a given covariance, estimated from ``n_samples``, or else
    says only which patterns the data have. ``corrected`` is the interval of a baseline correction.
    """
    whitener, origin = problem.whitener, problem.noise_origin
    is_given = origin in ("covariance", "diagonal")
    sensors = whitener * problem.units
    white = whitener if origin == "diagonal" else inverse_root(sensors @ sensors.T) @ whitener
    white, reach = by_reach(white, brain(problem))
    noisy = _noisy_channels(problem, white, reach)
    window = _Window(problem, corrected, noisy)
    if not is_given:
        whitener = white / np.sqrt(1 - _BRAIN_SHARE + _BRAIN_SHARE * reach)[:, None]
    spectrum = window.spectrum(whitener)
    if origin == "covariance":
        colour = white @ unwhitener(problem, whitener)
        n_independent = max(n_samples * _independent_share(spectrum), 1.0)
        whitener = shrunk_whitener(colour @ colour.T, n_independent, reach, _PRIOR_OF_GIVEN) @ white
        spectrum = window.spectrum(whitener)
    elif spectrum.samples:
        for _ in range(2):
            covariance, n_independent = window.covariance(whitener, spectrum, white)
            # A baseline's few samples give only the mixture, or they would whiten themselves.
            n_independent *= bool(window.trials)
            shrunk = shrunk_whitener(covariance, n_independent, reach, _PRIOR_OF_TRIALS)
            if is_given:  # The variances that were given are the least noise.
                _, sizes, axes = np.linalg.svd(shrunk)
                shrunk = np.minimum(sizes, 1)[:, None] * axes
            whitener = shrunk @ white
            spectrum = window.spectrum(whitener)
    about_mean = np.concatenate([own > 0 if len(own) > 1 else own == 0 for own in window.freqs])
    level = np.mean((spectrum.variance * spectrum.in_band)[about_mean]) or spectrum.variance.mean()
    modes = by_reach(whitener / np.sqrt(level), brain(problem))[0]
    loud = sorted({*loud_channels(modes, problem.sensor_data), *window.loud})
    loud *= problem.has_channels
    baseline, freqs = np.zeros((len(whitener), 0)), np.zeros(0)
    if spectrum.samples and not window.trials:
        cosines, known, variance = spectrum.samples[0]
        baseline = np.hstack(list(blind(whitener, loud) @ cosines / np.sqrt(variance)))
        freqs = np.tile(known, len(cosines))
    noise = Noise(
        variance=spectrum.variance / level,
        in_band=spectrum.in_band,
        baseline=baseline,
        baseline_freqs=freqs,
        trials=tuple(window.trials),
        loud=loud,
        noisy=noisy,
        has_drift=corrected is not None,
        is_measured=is_given or bool(spectrum.samples),
    )
    whitener, std = whitener / np.sqrt(level), problem.noise_std
    if not is_given:
        samples = [np.hstack(list(own)) * np.sqrt(len(own)) for own in problem.trials]
        samples = samples or [own for _, own in problem.baselines]
        guess = unwhitener(problem, whitener) * np.sqrt(len(whitener))
        std = np.sqrt(np.mean((problem.projector @ np.hstack(samples or [guess])) ** 2, axis=1))
    return replace(problem, whitener=whitener, noise_std=std, noise=noise)


def _noisy_channels(problem: Problem, white: FloatArray, reach: FloatArray) -> list[int]:
    """Return the channels whose trials differ far more than brain and sensor noise explain."""
    if not problem.trials or not problem.has_channels:
        return []
    samples = np.hstack([trial for own in problem.trials for trial in own])
    variances = mixture(np.mean((white @ samples) ** 2, axis=1), reach)
    return loud_channels(white / np.sqrt(variances)[:, None], samples)


def _independent_share(spectrum: _Spectrum) -> float:
    """Return the share of a recording's samples that are independent, after its filters."""
    variance = spectrum.variance * spectrum.in_band
    if spectrum.samples:
        variance = spectrum.samples[0][2]
    return float(np.mean(variance) ** 2 / np.mean(variance**2))


class _Window:
    """The fitted samples as cosines, and the samples beside them that hold only noise."""

    def __init__(
        self, problem: Problem, corrected: tuple[float, float] | None, noisy: list[int]
    ) -> None:
        self.problem, self.corrected, self.parts = problem, corrected, segments(problem)
        self.cosines = to_cosines(problem.sensor_data, self.parts)
        self.freqs = [frequencies(part.stop - part.start, problem.sfreq) for part in self.parts]
        modes = by_reach(problem.whitener, brain(problem))[0]
        # Channels that are far too loud must not pass for noise in the others.
        self.loud = sorted({*loud_channels(modes, problem.sensor_data), *noisy})
        self.loud *= problem.has_channels
        self.trials = [
            fft.dct(_without_jitter(own, problem.sensor_data[:, part], problem), norm="ortho")
            for own, part in zip(problem.trials, self.parts, strict=False)
        ]

    def spectrum(self, whitener: FloatArray) -> _Spectrum:
        """Measure the noise's spectrum in the patterns that sources reach."""
        problem = self.problem
        whitener, reach = by_reach(whitener, brain(problem))
        whitener, weights = blind(whitener, self.loud), reach / reach.sum()
        n_rows = 1 / float(np.sum(weights**2))
        data, half = (whitener @ self.cosines) ** 2, len(whitener) // 2
        least = _LEAST_NOISE * data.mean() + 1e-100
        # A response reaches the weakest modes least, so they give the shape of its noise.
        shapes = [smoothed(data[half:, p].mean(0), len(data) - half) + least for p in self.parts]
        samples, variances = list[_Samples](), list[FloatArray]()
        for own, freqs in zip(self.trials, self.freqs, strict=False):
            power = weights @ np.sum((whitener @ own) ** 2, axis=0)
            variances.append(smoothed(power, (len(own) - 1) * n_rows) + least)
            samples.append((own * np.sqrt(len(own)), freqs, variances[-1]))
        if problem.baselines and not samples:
            samples, variances = self._of_baselines(whitener, weights, shapes, least)
            # A baseline can hold more than noise, and noise cannot exceed all that was recorded.
            totals = (smoothed(weights @ data[:, p], n_rows) for p in self.parts)
            variances = [np.minimum(*pair) + least for pair in zip(variances, totals, strict=True)]
        measured = float(np.mean(samples[0][2])) if samples else 0.0
        if problem.noise_origin in ("covariance", "diagonal") and measured < 1:
            given = map(self._of_covariance, self.parts, shapes)
            pairs = zip(variances or [0 * shape for shape in shapes], given, strict=True)
            variances = [own + (1 - measured) * missing for own, missing in pairs]
        bands = map(within_band, variances or shapes, self.freqs)
        variance, in_band = (np.concatenate(own) for own in zip(*bands, strict=True))
        variance = np.maximum(variance, least)
        return _Spectrum(variance, in_band | (data.mean(0) > variance), samples)

    def _of_baselines(
        self, whitener: FloatArray, weights: FloatArray, shapes: list[FloatArray], least: float
    ) -> tuple[list[_Samples], list[FloatArray]]:
        """Return the baselines' cosines, and the spectrum that they give each condition."""
        problem, half, variances = self.problem, len(whitener) // 2, []
        size = min(own.shape[1] for _, own in problem.baselines)
        cosines = fft.dct([own[:, -size:] for _, own in problem.baselines], norm="ortho")
        power = np.mean((whitener @ cosines) ** 2, axis=0)
        known = frequencies(size, problem.sfreq)[1:]
        level = smoothed(weights @ power[:, 1:], len(cosines) / float(weights @ weights)) + least
        weak = smoothed(power[half:, 1:].mean(0), len(cosines) * (len(power) - half)) + least
        middle, reach = problem.baselines[0][0], (size - 1) / problem.sfreq / 2
        interval = middle - reach, middle + reach
        for part, shape in zip(self.parts, shapes, strict=True):
            times = problem.sample_times[part]
            variance = with_drift(known, level, shape / weak[0], times, problem.sfreq, interval)
            variance[0] += len(times) / size * weights @ power[:, 0]  # Any offset that was left.
            variances.append(variance)
        return [(cosines[..., 1:], known, level)], variances

    def _of_covariance(self, part: slice, shape: FloatArray) -> FloatArray:
        """Return a spectrum with the window's ``shape`` and a given covariance's level."""
        problem, times = self.problem, self.problem.sample_times[part]
        freqs = frequencies(len(times), problem.sfreq)
        if self.corrected is None:
            return shape / shape.mean()
        # A covariance of corrected baselines has nothing that is slower than they are long.
        is_seen = freqs >= 0.5 / max(np.ptp(self.corrected), 1 / problem.sfreq)
        if not is_seen.any():
            return shape / shape.mean()
        shape = shape / np.mean(shape * is_seen)
        known, level = freqs[is_seen], shape[is_seen]
        return with_drift(known, level, shape / level[0], times, problem.sfreq, self.corrected)

    def covariance(
        self, whitener: FloatArray, spectrum: _Spectrum, white: FloatArray
    ) -> tuple[FloatArray, float]:
        """Return the noise's covariance in the rows of ``white``, and the samples behind it.

        The frequencies count by how much of a response they have.
        """
        whitener, reach = by_reach(whitener, brain(self.problem))
        colour = white @ unwhitener(self.problem, whitener)
        whitener = blind(whitener, self.loud)
        ratio = reach @ (whitener @ self.cosines) ** 2 / reach.sum() / spectrum.variance
        covariance, sums = np.zeros((len(white), len(white))), np.zeros(3)
        for (cosines, freqs, level), part, window in zip(
            spectrum.samples, self.parts, self.freqs, strict=False
        ):
            power = gaussian_filter1d(ratio[part], 2.0)
            weight = np.interp(freqs, window, power**2 / (4 + power**2)) + 1e-12
            is_used = weight > 0.05 * weight.max()
            scaled = (whitener @ cosines[..., is_used]) * np.sqrt(weight / level)[is_used]
            scaled, weight = np.hstack(list(scaled)), weight[is_used]
            covariance += scaled @ scaled.T
            n_free = len(cosines) - bool(self.trials)
            sums += len(cosines) * weight.sum(), n_free * weight.sum(), n_free * np.sum(weight**2)
        covariance *= np.mean(spectrum.samples[0][2]) / sums[0]
        return colour @ covariance @ colour.T, sums[1] ** 2 / sums[2]


def _without_jitter(trials: FloatArray, average: FloatArray, problem: Problem) -> FloatArray:
    """Take out of the trials' differences the changes in the response's own size and latency.

    Counted as noise, they would make the whitener suppress the response's own field.
    """
    whitener = problem.whitener
    fields, _, waves = np.linalg.svd(whitener @ average, full_matrices=False)
    colour = unwhitener(problem, whitener)
    for field, wave in zip(fields.T[:3], waves[: average.shape[1] // 4], strict=False):
        basis = np.linalg.qr(np.transpose([wave, np.gradient(wave)]))[0]
        changes = field @ whitener @ trials @ basis @ basis.T
        trials = trials - (colour @ field)[:, None] * changes[:, None]
    return trials
