"""When each source of a spike rises, and the one dipole that fits a single spike best."""

import numpy as np

from ..types import BoolArray, FloatArray, IntArray

_N_DRAWS = 200
_LEAKAGE = 0.05  # of one source's moment into another's course, by errors in their fields
_CLEAR = 4.0  # standard errors by which a source's peak stands out, if it is to lead
_NEAR, _HELD = 0.03, 0.8  # A known place has this share of its posterior within these metres.
_RESOLVED = 0.005  # seconds; a smaller lead can come from an error of the head model alone


def half_rise(courses: FloatArray, window: slice) -> FloatArray:
    """Return the sample at which each course (..., n_times) last passes half of its peak.

    The peak is the largest value in the window. NaN if the course is never below half before it.
    """
    peak = window.start + courses[..., window].argmax(axis=-1)[..., None]
    above = courses - np.take_along_axis(courses, peak, -1) / 2
    samples = np.arange(courses.shape[-1])
    last = np.where((above < 0) & (samples < peak), samples, -1).max(axis=-1, keepdims=True)
    before, after = (np.take_along_axis(above, last + step, -1) for step in (0, 1))
    return np.where(last >= 0, last - before / np.maximum(after - before, 1e-300), np.nan)[..., 0]


def rise_samples(
    spikes: FloatArray, window: slice, quiet: slice | None, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Time the sources in some spikes' courses (n_spikes, n_sources, n_times).

    Returns the mean's half-rise samples, their draws (n_draws, n_sources), and whether each peak
    is clear. The draws are a bootstrap of the spikes; of fewer than five, the mean plus stretches
    of its ``quiet`` samples. With neither, they are NaN. Each draw also has its own leakage.
    """
    mean = spikes.mean(axis=0)
    inside = mean[:, window]
    signs = np.sign(np.take_along_axis(inside, np.abs(inside).argmax(1)[:, None], 1))
    mean, count = signs * mean, len(spikes)
    if count >= 5:
        shares = rng.multinomial(count, np.full(count, 1 / count), _N_DRAWS) / count
        draws = np.tensordot(shares, signs * spikes, 1)
    elif quiet is not None:
        starts = rng.integers(quiet.stop - quiet.start, size=(_N_DRAWS, 1))
        noise = mean[:, quiet].take(starts + np.arange(mean.shape[1]), 1, mode="wrap")
        draws = mean + noise.swapaxes(0, 1)
    else:
        draws = np.full((2, *mean.shape), np.nan)
    is_clear = mean[:, window].max(1) > _CLEAR * draws[..., window].std(0).mean(1)
    draws = draws + _LEAKAGE * rng.standard_normal((len(draws), len(mean), len(mean))) @ mean
    return half_rise(mean, window), half_rise(draws, window), is_clear


def lags_behind(row: int, rises: FloatArray, draws: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return how much later than one row each rises, and half of that lag's 68% interval."""
    low, high = np.quantile(draws - draws[:, [row]], [0.16, 0.84], axis=0)
    return rises - rises[row], (high - low) / 2


def earliest(rises: FloatArray, draws: FloatArray, may_lead: BoolArray) -> int:
    """Return the earliest row that surely rises before row 0, or else 0. Times are in seconds."""
    lags, errors = lags_behind(0, rises, draws)
    leads = may_lead & (-lags > np.maximum(2 * errors, _RESOLVED))
    return int(np.where(leads, lags, 0).argmin())


def best_dipoles(
    gain: FloatArray, data: FloatArray, positions: FloatArray | None = None
) -> tuple[IntArray, FloatArray]:
    """Fit one dipole of free orientation to each of some data, by scanning every location.

    ``gain`` is (rank, n_locations, n_orient) and ``data`` (n, rank, n_times), both whitened.
    Returns the locations, and the share of each datum's squares that its dipole explains. With
    ``positions``, a location is -1 if its posterior, for one sample of noise of any size, is wide.
    """
    bases, sizes, _ = np.linalg.svd(gain.transpose(1, 0, 2), full_matrices=False)
    bases = bases * (sizes > 1e-4 * sizes[:, :1])[:, None]  # MEG in a sphere has two directions.
    rows = bases.transpose(0, 2, 1).reshape(-1, len(gain)).astype(np.float32)
    locations, shares = np.zeros(len(data), int), np.zeros(len(data))
    for number, own in enumerate(data):
        unit = (own / (np.linalg.norm(own) or 1.0)).astype(np.float32)
        explained = np.square(rows @ unit).reshape(len(bases), -1).sum(axis=1)
        locations[number], shares[number] = explained.argmax(), explained.max()
        if positions is None:
            continue
        left = np.maximum(1 - explained.astype(float), 1e-6)
        weights = (left.min() / left) ** ((len(gain) - gain.shape[2]) / 2)
        is_near = np.linalg.norm(positions - positions[locations[number]], axis=1) < _NEAR
        if weights[is_near].sum() < _HELD * weights.sum():
            locations[number] = -1
    return locations, shares
