"""Known sources, and the recordings that they give under the papers' noise models."""

from typing import Any, NamedTuple

import mne
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ._head.estimates import Estimate, locate, make_estimate
from ._head.space import Space, make_cortex
from ._solvers.kernels.background import brain_covariance
from ._solvers.types import FloatArray, IntArray

__all__ = ["Simulation", "simulate_evoked", "simulate_sources"]

#: Each convention's noise standard deviation, from the signal and the ``snr``.
_NOISE_LEVELS = {
    "db": lambda signal, snr: np.sqrt(np.mean(signal**2)) / 10 ** (snr / 20),
    "power": lambda signal, snr: np.sqrt(np.mean(signal**2) / snr),
    "amplitude": lambda signal, snr: np.sqrt(np.mean(signal**2)) / snr,
    "peak": lambda signal, snr: np.abs(signal).max() / snr,
}
#: Ocular outliers fall on this share of the electrodes, those nearest the nose.
_FRONTAL_SHARE = 1 / 7


class Simulation(NamedTuple):
    """A simulated recording.

    Attributes
    ----------
    evoked : mne.Evoked
        Signal, noise and outliers, in V, T or T/m. The EEG has an average reference.
    noise_cov : mne.Covariance
        The exact single-trial covariance of the Gaussian noise.
    outlier_channels : list of str
        The electrodes that carry an outlier. They are not marked as bad.

    Examples
    --------
    >>> simulation = mne_sparse.simulation.simulate_evoked(truth, forward, info, n_outliers=2)
    >>> len(simulation.outlier_channels)
    2
    """

    evoked: mne.Evoked
    noise_cov: mne.Covariance
    outlier_channels: list[str]


def simulate_sources(
    forward: mne.Forward,
    sources: int | ArrayLike = 1,
    *,
    times: ArrayLike = (0.0,),
    waveforms: ArrayLike | None = None,
    amplitude: ArrayLike = 20e-9,
    orientations: ArrayLike | None = None,
    extent_mm: float = 0.0,
    min_distance_mm: float = 30.0,
    rng: Any = 0,
) -> Estimate:
    """Place point or patch sources in a source space.

    Parameters
    ----------
    forward : mne.Forward
        The head model.
    sources : int | array-like, shape (n_sources, 3)
        A number of sources to place at random, or their positions in metres in the head frame.
        Each moves to the nearest location of the forward.
    times : array-like, shape (n_times,)
        Evenly spaced seconds. The default is one sample.
    waveforms : array-like, shape (n_sources, n_times) | None
        The time courses, which ``amplitude`` multiplies. None gives each source its own bump of
        height 1 after time zero, or a 1 for a single sample.
    amplitude : float | array-like, shape (n_sources,)
        Moments in A·m. A patch shares its moment equally among its locations.
    orientations : array-like, shape (n_sources, 3) | None
        Directions in the head frame. None is the normal on the cortex, and random elsewhere.
    extent_mm : float
        Radius of the patches: geodesic on the cortex, straight elsewhere. 0 gives points.
    min_distance_mm : float
        Least distance between sources that are placed at random.
    rng : int | numpy.random.Generator | None
        Seed.

    Returns
    -------
    truth : mne.VectorSourceEstimate
        Moments in A·m of the active vertices, in the vector class that fits the source space.

    Examples
    --------
    >>> times = np.arange(-25, 50) / info["sfreq"]
    >>> truth = mne_sparse.simulation.simulate_sources(forward, 2, times=times)
    >>> truth.shape
    (2, 3, 75)
    """
    space, generator = _space(forward), np.random.default_rng(rng)
    times = np.atleast_1d(np.asarray(times, float))
    steps = np.diff(times) if len(times) > 1 else np.full(1, 1e-3)
    if not times.size or times.ndim > 1 or steps[0] <= 0 or np.ptp(steps) > 1e-3 * steps[0]:
        raise ValueError("times must rise evenly, such as np.arange(-25, 50) / info['sfreq'].")
    if not 0 <= extent_mm < np.inf:
        raise ValueError(f"extent_mm must be a radius of at least 0, got {extent_mm}.")
    centres = _centres(space, sources, min_distance_mm / 1e3, generator)
    count = len(centres)
    waves = _bumps(times, count) if waveforms is None else waveforms
    waves = _per_source(waves, (count, len(times)), "waveforms")
    waves = waves * _per_source(amplitude, (count,), "amplitude")[:, None]
    axes = generator.standard_normal((count, 3)) if orientations is None else orientations
    axes = _per_source(axes, (count, 3), "orientations")
    if not axes.any(axis=1).all():
        raise ValueError("An orientation is zero. Give a direction for every source.")
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    patches = _patches(forward, space, centres, extent_mm / 1e3)
    active = np.unique(np.concatenate([centres, *patches]))
    data = np.zeros((len(active), 3, len(times)))
    n_normal = len(space.positions) if mne.forward.is_fixed_orient(forward) else space.n_cortical
    for patch, axis, wave in zip(patches, axes, waves, strict=True):
        along = space.normals[patch] if orientations is None and patch[0] < n_normal else axis[None]
        data[np.searchsorted(active, patch)] += along[:, :, None] * wave / len(patch)
    return make_estimate(space, active, data, times[0], steps.mean())


def simulate_evoked(
    truth: Estimate,
    forward: mne.Forward,
    info: mne.Info,
    *,
    snr: float = 10.0,
    convention: str = "db",
    noise_std: float | None = None,
    background: float = 0.0,
    n_outliers: int = 0,
    outlier_site: str = "frontal",
    snr_with_outliers: bool = False,
    nave: int = 1,
    rng: Any = 0,
) -> Simulation:
    """Project known sources to the sensors, and add noise that is independent in time.

    Parameters
    ----------
    truth : mne.VectorSourceEstimate
        Moments in A·m, as from :func:`simulate_sources`. Scalar moments lie along the normals.
    forward : mne.Forward
        The head model.
    info : mne.Info
        The recording's channels and sampling rate. Channels that ``forward`` lacks are left out.
    snr : float
        Signal-to-noise ratio of each channel type, over the samples in which a source is on.
    convention : "db" | "power" | "amplitude" | "peak"
        What ``snr`` is: the ratio of the variances in decibels (3SCO and LAPPS papers); that
        ratio itself or its square root (the two readings of 1 / NSR in the LPISS paper); or the
        largest absolute signal over the noise's standard deviation (zone paper).
    noise_std : float | None
        Standard deviation of the noise in V, T or T/m, in place of ``snr``; for one channel type.
    background : float
        Share of the noise variance, below 1, that comes from independent currents all over the
        brain. The rest is independent between channels.
    n_outliers : int
        Electrodes that get a slow artefact of 1.5 to 5 times the largest EEG signal.
    outlier_site : "frontal" | "anywhere"
        Where they lie. Frontal ones imitate eye artefacts.
    snr_with_outliers : bool
        Whether noise and outliers are scaled together to meet ``snr``, as in the LAPPS paper.
    nave : int
        The number of trials that the average stands for. It scales the covariance only.
    rng : int | numpy.random.Generator | None
        Seed.

    Returns
    -------
    simulation : Simulation
        The evoked response, its noise covariance and the outlying electrodes.

    Examples
    --------
    >>> evoked, noise_cov, _ = mne_sparse.simulation.simulate_evoked(truth, forward, info, snr=5)
    """
    _check_noise(snr, convention, noise_std, background, outlier_site, nave)
    space, generator = _space(forward), np.random.default_rng(rng)
    order = list(forward["sol"]["row_names"])
    info = mne.pick_info(info, _shared_channels(info, order))
    if len(truth.times) > 1 and not np.isclose(truth.tstep * info["sfreq"], 1, rtol=1e-3):
        raise ValueError(
            f"truth is sampled at {1 / truth.tstep:g} Hz but info at {info['sfreq']:g} Hz. Use "
            "times=np.arange(first, last) / info['sfreq']."
        )
    gain = np.array(forward["sol"]["data"][[order.index(name) for name in info.ch_names]], float)
    types = np.array(info.get_channel_types())
    eeg = np.flatnonzero(types == "eeg")
    if len(eeg):
        gain[eeg] -= gain[eeg].mean(0)
    signal = _project(truth, forward, space, gain)
    if noise_std is None and not signal.any():
        raise ValueError("truth gives no signal, so snr means nothing. Give noise_std instead.")
    if noise_std is not None and len(set(types)) > 1:
        raise ValueError("noise_std has one unit, but info has several channel types. Use snr.")

    cov = brain_covariance(gain) if background else np.eye(len(gain))
    std, scale = np.empty(len(gain)), np.empty(len(gain))
    for kind in set(types):
        rows = types == kind
        std[rows] = noise_std or _NOISE_LEVELS[convention](signal[rows][:, signal.any(0)], snr)
        scale[rows] = cov.diagonal()[rows].mean() ** -0.5
    correlation = background * cov * np.outer(scale, scale) + (1 - background) * np.eye(len(gain))
    noise = std[:, None] * (
        np.linalg.cholesky(correlation) @ generator.standard_normal(signal.shape)
    )
    bads = _bad_channels(info, forward, eeg, n_outliers, outlier_site, generator)
    if len(bads):
        peak = np.abs(signal[eeg] if signal.any() else noise[eeg]).max()
        noise[bads] += peak * _artefacts(truth.times, len(bads), generator)
        if snr_with_outliers:
            factor = std[eeg[0]] / np.sqrt(np.mean(noise[eeg] ** 2))
            noise[eeg], std[eeg] = factor * noise[eeg], factor * std[eeg]

    evoked = mne.EvokedArray(signal + noise, info, truth.tmin, "Simulated", nave, verbose="error")
    if len(eeg):
        evoked.set_eeg_reference(projection=True, verbose="error").apply_proj(verbose="error")
    single_trial = nave * correlation * np.outer(std, std)
    noise_cov = mne.Covariance(
        single_trial, list(info.ch_names), [], [], 1_000_000, verbose="error"
    )
    return Simulation(evoked, noise_cov, [info.ch_names[i] for i in bads])


def _space(forward: mne.Forward) -> Space:
    if not isinstance(forward, mne.Forward):
        raise TypeError(f"forward must be an mne.Forward, got {type(forward).__name__}.")
    return Space.from_forward(forward)


def _per_source(value: ArrayLike, shape: tuple[int, ...], name: str) -> FloatArray:
    array = np.asarray(value, float)
    if array.shape != shape[len(shape) - array.ndim :] or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}, got shape {array.shape}.")
    return np.broadcast_to(array, shape)


def _centres(space: Space, sources: Any, apart: float, rng: np.random.Generator) -> IntArray:
    """Return the locations nearest to some positions, or draw a number of locations."""
    if not isinstance(sources, int | np.integer):
        wanted = np.atleast_2d(sources)
        wanted = _per_source(wanted, (len(wanted), 3), "sources")
        distances = np.linalg.norm(wanted[:, None] - space.positions, axis=2)
        if (farthest := distances.min(1).max(initial=0)) > 0.03:
            raise ValueError(
                f"A source is {1e3 * farthest:.0f} mm from the nearest location of forward. Give "
                "positions in metres, in the head frame."
            )
        return distances.argmin(1)
    free, centres = np.arange(len(space.positions)), []
    for _ in range(sources):
        if len(free):
            centres.append(rng.choice(free))
            free = free[
                np.linalg.norm(space.positions[free] - space.positions[centres[-1]], axis=1) > apart
            ]
    if len(centres) != sources:
        raise ValueError(f"Cannot place {sources} sources. Use fewer, or lower min_distance_mm.")
    return np.array(centres, int)


def _patches(
    forward: mne.Forward, space: Space, centres: IntArray, radius: float
) -> list[IntArray]:
    """Return the locations within a radius of each centre."""
    points, n_cortical = space.positions, space.n_cortical
    if not radius:
        return list(centres[:, None])
    distances = np.linalg.norm(points[centres, None] - points, axis=2)
    if (cortex := make_cortex(forward["src"], space, space.normals[:, None])) is not None:
        lengths = np.linalg.norm(np.subtract(*points[cortex.edges.T]), axis=1)
        mesh = sparse.csr_array((lengths, cortex.edges.T), shape=(len(points),) * 2)
        on_cortex = centres < n_cortical
        distances[~on_cortex, :n_cortical] = np.inf
        distances[on_cortex] = sparse.csgraph.dijkstra(
            mesh, False, centres[on_cortex], limit=radius
        )
    return [np.flatnonzero(row <= radius) for row in distances]


def _bumps(times: FloatArray, count: int) -> FloatArray:
    """Return overlapping raised cosines that follow each other after time zero."""
    start = max(times[0], 0) if times[-1] > 0 else times[0]
    if np.sum(times >= start) < 2 * count + 3:
        return np.tile(times >= start, (count, 1)).astype(float)
    phase = (times - start) / (times[-1] - start) * (count + 1) - np.arange(count)[:, None]
    bumps = np.where((phase > 0) & (phase < 2), np.sin(np.pi * phase / 2) ** 2, 0)
    return bumps / bumps.max(axis=1, keepdims=True)


def _check_noise(
    snr: float, convention: str, std: float | None, background: float, site: str, nave: int
) -> None:
    if convention not in _NOISE_LEVELS:
        raise ValueError(f"convention must be one of {list(_NOISE_LEVELS)}, got {convention!r}.")
    if not np.isfinite(snr) or (convention != "db" and snr <= 0):
        raise ValueError(
            f"snr must be finite, and positive unless in dB; got {snr}. For no noise use 80."
        )
    if std is not None and not 0 < std < np.inf:
        raise ValueError(f"noise_std must be positive, got {std}.")
    if not 0 <= background < 1:
        raise ValueError(f"background must be at least 0 and below 1, got {background}.")
    if site not in ("frontal", "anywhere"):
        raise ValueError(f"outlier_site must be 'frontal' or 'anywhere', got {site!r}.")
    if not nave >= 1:
        raise ValueError(f"nave must be at least 1, got {nave}.")


def _shared_channels(info: mne.Info, names: list[str]) -> list[int]:
    """Return the channels of ``info`` that the forward has."""
    picks = [i for i, name in enumerate(info.ch_names) if name in names]
    if not picks:
        raise ValueError("info and forward share no channel. Compute the forward from this info.")
    return picks


def _project(truth: Estimate, forward: mne.Forward, space: Space, gain: FloatArray) -> FloatArray:
    """Return the field of some sources."""
    locations, moments = locate(truth, space), np.asarray(truth.data, float)
    if moments.ndim == 2:
        if not space.has_normals:
            raise ValueError("A scalar truth needs normals, which a grid lacks. Give a vector one.")
        moments = space.normals[locations, :, None] * moments[:, None]
    axes = forward["source_nn"].reshape(len(space.positions), -1, 3)[locations]
    coefs = axes @ moments
    if np.sum(coefs**2) < 0.999 * np.sum(moments**2):
        raise ValueError(
            "truth leaves the fixed orientations of forward. Use a free-orientation one."
        )
    blocks = gain.reshape(len(gain), len(space.positions), -1)[:, locations]
    return np.tensordot(blocks, coefs, 2)


def _bad_channels(
    info: mne.Info,
    forward: mne.Forward,
    eeg: IntArray,
    count: int,
    site: str,
    rng: np.random.Generator,
) -> IntArray:
    """Draw the electrodes that carry an outlier."""
    if not isinstance(count, int | np.integer) or not 0 <= count <= len(eeg):
        raise ValueError(f"n_outliers must be from 0 to the {len(eeg)} electrodes, got {count}.")
    if site == "frontal" and count:
        front = {ch["ch_name"]: ch["loc"][1] for ch in forward["info"]["chs"]}
        forwards = np.array([front[info.ch_names[i]] for i in eeg])
        eeg = eeg[np.argsort(-forwards)[: max(count, round(_FRONTAL_SHARE * len(eeg)))]]
    return np.sort(rng.choice(eeg, count, replace=False))


def _artefacts(times: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """Return bumps of height 1.5 to 5 at random times after zero."""
    late = times[times >= 0] if times[-1] >= 0 else times
    width = max(np.ptp(late) / 5, 1e-3)
    bumps = np.exp(-0.5 * ((times - rng.choice(late, (count, 1))) / width) ** 2)
    return rng.uniform(1.5, 5, (count, 1)) * bumps
