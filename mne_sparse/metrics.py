"""The papers' scores of an estimate against known sources, and of a lead field.

Estimates may come from any solver. A source's amplitude is its root mean square moment over time.
Distances are in millimetres.
"""

from typing import Any

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from ._head.estimates import Estimate, locate, space_of
from ._solvers.types import FloatArray

__all__ = [
    "blurring_index",
    "coherence",
    "earth_movers_distance",
    "energy_error",
    "error_distance",
    "kappa",
    "localization_error",
    "success_rate",
]


def localization_error(
    truth: Estimate, estimate: Estimate, src: Any, *, radius_mm: float | None = None
) -> FloatArray:
    """Measure the distance from each true source to the strongest estimate near it.

    A ball caps the error and hides false sources, so report misses too, or use
    :func:`earth_movers_distance`.

    Parameters
    ----------
    truth, estimate : mne.SourceEstimate
        Of any class. Every non-zero row of ``truth`` is a source.
    src : mne.SourceSpaces | mne.Forward
        The source space of both.
    radius_mm : float | None
        Radius of the ball around each true source in which to look. None is the whole brain,
        which suits a single source.

    Returns
    -------
    errors : ndarray, shape (n_true_sources,)
        Millimetres; NaN where the ball is empty.

    Examples
    --------
    >>> mne_sparse.metrics.localization_error(truth, stc, forward, radius_mm=25)
    array([0.])
    """
    (true_points, _), (points, _), peaks = _match(truth, estimate, src, radius_mm)
    return np.array(
        [
            np.linalg.norm(points[peak] - point) if peak >= 0 else np.nan
            for point, peak in zip(true_points, peaks, strict=True)
        ]
    )


def energy_error(
    truth: Estimate, estimate: Estimate, src: Any, *, radius_mm: float | None = None
) -> FloatArray:
    """Measure the relative error of the moment of the strongest estimate near each true source.

    If both estimates are vector estimates, the error includes orientation and time course.
    Otherwise amplitudes are compared, since the sign of a scalar moment is a convention.

    Parameters
    ----------
    truth, estimate : mne.SourceEstimate
        Of any class, in the same unit (A·m) and with the same samples.
    src : mne.SourceSpaces | mne.Forward
        The source space of both.
    radius_mm : float | None
        As in :func:`localization_error`.

    Returns
    -------
    errors : ndarray, shape (n_true_sources,)
        Norm of the difference over the norm of the true moment; 1 where the ball is empty.

    Examples
    --------
    >>> errors = mne_sparse.metrics.energy_error(truth, stc, forward, radius_mm=25)
    """
    (_, true), (_, found), peaks = _match(truth, estimate, src, radius_mm)
    if len(truth.times) != len(estimate.times) or abs(truth.tmin - estimate.tmin) > truth.tstep / 2:
        raise ValueError(
            "truth and estimate cover different samples. Crop them alike, for example with "
            "truth.copy().crop(estimate.times[0], estimate.times[-1])."
        )
    if true.ndim == 2 or found.ndim == 2:
        true, found = _amplitudes(true), _amplitudes(found)
    return np.array(
        [
            np.linalg.norm(moment - found[peak]) / np.linalg.norm(moment) if peak >= 0 else 1.0
            for moment, peak in zip(true, peaks, strict=True)
        ]
    )


def blurring_index(
    truth: Estimate, estimate: Estimate, src: Any, *, radius_mm: float = 25.0
) -> FloatArray:
    """Measure the spread of the estimate around its peak near each true source.

    This is the normalised blurring index (NBI): the power-weighted root mean square distance from
    the peak, over the unweighted one, among the locations within ``radius_mm`` of the peak.

    Parameters
    ----------
    truth, estimate : mne.SourceEstimate
        Of any class. Pass ``truth`` twice for the index of the truth.
    src : mne.SourceSpaces | mne.Forward
        The source space of both.
    radius_mm : float
        Radius of the ball in which the peak is sought, and of that around the peak.

    Returns
    -------
    indices : ndarray, shape (n_true_sources,)
        Without unit: 0 for a point, 1 for a flat map, NaN where the ball is empty.

    Examples
    --------
    >>> mne_sparse.metrics.blurring_index(truth, stc, forward)
    array([0.])
    """
    _, (points, moments), peaks = _match(truth, estimate, src, radius_mm)
    grid, power = 1e3 * space_of(src, None).positions, _amplitudes(moments) ** 2
    indices = np.full(len(peaks), np.nan)
    for i in np.flatnonzero(peaks >= 0):
        used, every = (np.linalg.norm(x - points[peaks[i]], axis=1) for x in (points, grid))
        near = used <= radius_mm
        spread = np.average(used[near] ** 2, weights=power[near])
        indices[i] = np.sqrt(spread / np.mean(every[every <= radius_mm] ** 2)) if spread else 0.0
    return indices


def earth_movers_distance(
    truth: Estimate, estimate: Estimate, src: Any, *, true_src: Any = None
) -> float:
    """Measure the least mean distance over which the estimate must be moved to match the truth.

    Both maps are amplitudes scaled to sum to 1. Missed, false and misplaced sources all count.

    Parameters
    ----------
    truth, estimate : mne.SourceEstimate
        Of any class.
    src : mne.SourceSpaces | mne.Forward
        The source space of the estimate.
    true_src : mne.SourceSpaces | mne.Forward | None
        That of the truth, in the same coordinate frame, if it is another.

    Returns
    -------
    distance : float
        Millimetres; NaN if the estimate is empty.

    Examples
    --------
    >>> mne_sparse.metrics.earth_movers_distance(truth, stc, forward)
    0.0
    """
    import ot

    true_src = src if true_src is None else true_src
    frames = {
        (s["src"] if isinstance(s, mne.Forward) else s)[0]["coord_frame"] for s in (src, true_src)
    }
    if len(frames) > 1:
        raise ValueError("src and true_src are in different frames. Pass the two forwards.")
    (true_points, true), (points, found) = _true_sources(truth, true_src), _sources(estimate, src)
    if not len(points):
        return np.nan
    masses = [_amplitudes(moments) / _amplitudes(moments).sum() for moments in (true, found)]
    return float(ot.emd2(*masses, cdist(true_points, points), numItermax=10_000_000))


def error_distance(true_positions: ArrayLike, positions: ArrayLike) -> float:
    """Measure the error distance between two sets of points, such as the centroids of zones.

    It is the mean distance from each estimate to its nearest true source, plus the mean distance
    from each true source that was nobody's nearest to its nearest estimate.

    Parameters
    ----------
    true_positions, positions : array-like, shape (n_points, 3)
        The true and the estimated points, in metres.

    Returns
    -------
    distance : float
        Millimetres; NaN if there is no estimate.

    Examples
    --------
    >>> import mne_sparse
    >>> mne_sparse.metrics.error_distance([[0, 0, 0], [0.05, 0, 0]], [[0.01, 0, 0]])
    50.0
    """
    true, found = (np.asarray(x, float) for x in (true_positions, positions))
    if not true.size or any(x.size and x.shape[1:] != (3,) for x in (true, found)):
        raise ValueError("Give positions of shape (n_points, 3), with at least one true point.")
    if not found.size:
        return np.nan
    distances = cdist(1e3 * true, 1e3 * found)
    missed = np.delete(distances, distances.argmin(0), axis=0)
    return float(distances.min(0).mean() + (missed.min(1).mean() if len(missed) else 0))


def success_rate(error_distances: ArrayLike) -> float:
    """Count the share of runs that found exactly the true sources.

    Parameters
    ----------
    error_distances : array-like
        The :func:`error_distance` of each run, in millimetres. NaN is a failure.

    Returns
    -------
    rate : float
        From 0 to 1.

    Examples
    --------
    >>> import mne_sparse
    >>> mne_sparse.metrics.success_rate([0.0, 12.5, 0.0, float("nan")])
    0.5
    """
    distances = np.asarray(error_distances, float)
    if not distances.size:
        raise ValueError("error_distances is empty. Give the error distance of each run.")
    return float(np.mean(distances < 1e-3))


def kappa(gain: ArrayLike) -> float:
    r"""Measure how well conditioned a lead field is.

    Over its M non-zero singular values, :math:`\kappa = M / \sqrt{\sum s_i^2 \sum s_i^{-2}}`.

    Parameters
    ----------
    gain : array-like, shape (n_channels, n_columns)
        In any unit.

    Returns
    -------
    kappa : float
        1 if all singular values are equal, and near 0 if inversion amplifies noise.

    Examples
    --------
    >>> import mne_sparse
    >>> round(mne_sparse.metrics.kappa([[2, 0], [0, 1]]), 3)
    0.8
    """
    values = np.linalg.svd(_matrix(gain), compute_uv=False)
    # Forwards are stored in single precision, which is what an average reference leaves of a zero.
    values = values[values > 1e-6 * values[0]] / values[0]
    return float(len(values) / np.sqrt(np.sum(values**2) * np.sum(values**-2.0)))


def coherence(gain: ArrayLike) -> float:
    """Measure the largest absolute cosine between two columns of a lead field.

    Parameters
    ----------
    gain : array-like, shape (n_channels, n_columns)
        In any unit. Columns of zeros are ignored.

    Returns
    -------
    coherence : float
        From 0, if the columns are orthogonal, to 1, if two cannot be told apart.

    Examples
    --------
    >>> import mne_sparse
    >>> round(mne_sparse.metrics.coherence([[1, 3], [0, 4]]), 3)
    0.6
    """
    columns = _matrix(gain)
    columns = columns[:, columns.any(axis=0)]
    columns /= np.linalg.norm(columns, axis=0)
    chunks = (columns[:, i : i + 256].T @ columns[:, i:] for i in range(0, columns.shape[1], 256))
    return float(min(max(np.abs(np.triu(chunk, 1)).max() for chunk in chunks), 1))


def _matrix(gain: ArrayLike) -> FloatArray:
    matrix = np.array(gain, float)
    if matrix.ndim != 2 or not np.isfinite(matrix).all() or not matrix.any():
        raise ValueError("gain must be a finite, non-zero matrix, such as forward['sol']['data'].")
    return matrix


def _amplitudes(moments: FloatArray) -> FloatArray:
    return np.sqrt(np.sum(moments**2, axis=tuple(range(1, moments.ndim))) / moments.shape[-1])


def _sources(stc: Estimate, src: Any) -> tuple[FloatArray, FloatArray]:
    """Return the positions, in millimetres, and the moments of the non-zero rows."""
    space = space_of(src, None)
    locations, moments = locate(stc, space), np.asarray(stc.data, float)
    active = _amplitudes(moments) > 0
    return 1e3 * space.positions[locations[active]], moments[active]


def _true_sources(truth: Estimate, src: Any) -> tuple[FloatArray, FloatArray]:
    points, moments = _sources(truth, src)
    if not len(points):
        raise ValueError(
            "truth has no source, so there is no error to measure. Count false alarms."
        )
    return points, moments


def _match(truth: Estimate, estimate: Estimate, src: Any, radius_mm: float | None) -> Any:
    """Return the sources of both, and the strongest estimate near each true source or -1."""
    if radius_mm is not None and not radius_mm > 0:
        raise ValueError(f"radius_mm must be positive, got {radius_mm}.")
    true, found = _true_sources(truth, src), _sources(estimate, src)
    near = cdist(true[0], found[0]) <= (np.inf if radius_mm is None else radius_mm)
    strength = np.column_stack([np.zeros(len(near)), near * _amplitudes(found[1])])
    return true, found, strength.argmax(1) - 1
