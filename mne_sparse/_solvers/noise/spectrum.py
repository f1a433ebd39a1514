"""The noise's variance at each frequency of a cosine transform."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..types import BoolArray, FloatArray

#: Hertz. Spectra are steep below it, and about level from there to the low-pass filter.
SLOW = 8.0
# Below a baseline's frequencies, power goes on as f^-slope at most, down to this frequency.
_DRIFT_SLOPE, _LOWEST = 0.5, 0.4
# No cosine is trusted to be quieter than this share of the usual level. Real noise has no common
# spectrum: where most patterns are quiet, a few (muscle) are not.
_QUIETEST = 0.6
# Below this share of that level, a cosine holds only leakage from the window's edges.
_BAND_EDGE = 0.05
# Independent values behind each level, which is then known to 18%.
_N_VALUES = 60


def frequencies(n_times: int, sfreq: float) -> FloatArray:
    """Return the frequency of each cosine of a window."""
    return np.arange(n_times) * sfreq / 2 / n_times


def smoothed(power: FloatArray, n_values: float) -> FloatArray:
    """Smooth a spectrum whose entries are each a mean of ``n_values`` squares. Peaks are kept."""
    logs = np.log(power + 1e-9 * power.max() + 1e-300)
    # A Gaussian of width w averages 3.5 w values; a mean square's logarithm is 1/n too low.
    level = np.exp(gaussian_filter1d(logs, _N_VALUES / n_values / 3.5) + 1 / n_values)
    return np.maximum(level, power / (1 + 2 * np.sqrt(2 / n_values)))


def with_drift(
    known: FloatArray,
    level: FloatArray,
    growth: FloatArray,
    times: FloatArray,
    sfreq: float,
    baseline: tuple[float, float],
) -> FloatArray:
    """Return the variance of a window's cosines, from the ``level`` at some ``known`` frequencies.

    Below those, the level rises by the factor that ``growth`` has for each cosine, but not above
    a power law. The mean of the ``baseline`` interval was subtracted from the window.
    """
    n_times, freqs = len(times), frequencies(len(times), sfreq)
    slower = np.maximum(known[0] / np.maximum(freqs, _LOWEST), 1)
    stationary = np.exp(np.interp(freqs, known, np.log(level)))
    # The first cosine is the window's mean less the baseline's, which all frequencies add to.
    grid = np.geomspace(0.01, sfreq / 2, 400)
    shift = np.exp(2j * np.pi * grid * (times.mean() - np.mean(baseline)))
    before = np.sinc(grid * (baseline[1] - baseline[0] + 1 / sfreq))
    passed = np.abs(np.sinc(grid * n_times / sfreq) * shift - before) ** 2
    passed *= 2 * n_times / sfreq * np.exp(np.interp(grid, known, np.log(level)))
    rise = np.maximum(known[0] / np.maximum(grid, _LOWEST), 1) ** _DRIFT_SLOPE
    most = stationary * slower**_DRIFT_SLOPE
    stationary[0], most[0] = np.trapezoid(passed, grid), np.trapezoid(passed * rise, grid)
    return np.clip(level[0] * growth, stationary, most)


def within_band(variance: FloatArray, freqs: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Raise the variances that a filter has lowered; tell which cosines the filter passed."""
    n_slow = min(np.sum(freqs < SLOW), len(freqs) // 2)
    # A median by amplitude, which neither empty bands nor one peak can move.
    fast = np.sort(np.sqrt(variance[n_slow:]))
    usual = fast[np.searchsorted(np.cumsum(fast), fast.sum() / 2)] ** 2
    return np.maximum(variance, _QUIETEST * usual), variance > _BAND_EDGE * usual
