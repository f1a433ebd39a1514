"""Aligning spikes, whose marks were placed by hand or by a detector."""

import numpy as np

from .._solvers.types import FloatArray, IntArray

REACH = 0.05  # seconds that a mark may lie from its spike's peak
_HALF_WIDTH = 0.1  # seconds that are compared; a sharp wave lasts up to 0.2


def spike_lags(trials: FloatArray, zero: int, sfreq: float, to_peak: bool) -> IntArray:
    """Return by how many samples each spike follows its mark, at sample ``zero``.

    Each is moved to where it best matches the mean of the others (Woody, 1967,
    doi:10.1007/BF02474247). Then all move together: to the peak of their mean, or else so that
    the typical mark stays where it is.
    """
    reach, half = round(REACH * sfreq), round(_HALF_WIDTH * sfreq)
    trials = trials - np.median(trials, axis=1, keepdims=True)
    # A noisy electrode must not lead.
    spread = np.median(np.abs(trials - np.median(trials, axis=2, keepdims=True)), axis=(0, 2))
    trials = trials / np.maximum(spread, np.median(spread) or 1.0)[:, None]
    half = min(half, min(zero, trials.shape[2] - 1 - zero) - reach)
    if half < 1:
        return np.zeros(len(trials), int)
    windows = np.lib.stride_tricks.sliding_window_view(trials, 2 * half + 1, axis=2)
    windows = windows[:, :, zero - half - reach : zero - half + reach + 1]
    windows = windows - windows.mean(axis=3, keepdims=True)  # trial, channel, lag, time
    every = np.arange(len(trials))
    best = np.full(len(trials), reach)
    for _ in range(10):
        before, total = best.copy(), windows[every, :, best].sum(axis=0)
        for trial in every if len(trials) > 1 else ():
            total -= windows[trial, :, best[trial]]
            best[trial] = np.einsum("clt,ct->l", windows[trial], total).argmax()
            total += windows[trial, :, best[trial]]
        # Keep the comparison centred, so that no spike is out of reach on one side.
        power = np.sum((total - np.median(total, axis=1, keepdims=True)) ** 2, axis=0)
        near = np.abs(np.arange(len(power)) - half + np.median(best) - reach) <= reach
        best = np.clip(best + np.where(near, power, -1).argmax() - half, 0, 2 * reach)
        if np.array_equal(best, before):
            break
    lags = best - reach
    return lags if to_peak else np.clip(lags - round(np.median(lags)), -reach, reach)
