"""Trials of real EEG noise, and whole epochs with sources that come and go."""

import zlib
from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
import ot
from scipy import sparse

from .cases import EMPTY_MM, brain_noise
from .heads import PERSON, make_head, person_head, recordings

SFREQ, N_TRIALS, STEP = 125.0, 60, 6
TIMES = np.arange(-25, 100) / SFREQ


@dataclass(frozen=True)
class Component:
    n_sources: int  # Two are mirror images.
    latency: tuple[float, float]
    width: float  # seconds
    patch_mm: tuple[float, float]
    size: float = 1.0  # of its scalp field


EARLY = Component(1, (0.08, 0.11), 0.015, (5, 10), 0.7)
CASCADE = (
    EARLY,
    Component(2, (0.15, 0.20), 0.025, (5, 15)),
    Component(1, (0.25, 0.32), 0.04, (10, 15)),
    Component(2, (0.38, 0.5), 0.08, (10, 20)),
)
LATE = (EARLY, Component(4, (0.35, 0.5), 0.1, (20, 30), 1.5))
# The components, the number of channels, and the share of trials with a blink.
SCENARIOS = {
    "cascade": (CASCADE, 62, 0),
    "cascade30": (CASCADE, 30, 0),
    "late": (LATE, 62, 0),
    "late30": (LATE, 30, 0),
    "broad": ((Component(1, (0.3, 0.5), 0.1, (30, 45)),), 62, 0),
    "blinks": (CASCADE, 62, 0.25),
    "quiet": ((), 62, 0),
    "quiet30": ((), 30, 0),
}
if PERSON.is_file() and recordings():
    SCENARIOS["person"] = SCENARIOS["cascade"]  # In another head, with the template as its model.


@dataclass(frozen=True)
class Case:
    epochs: mne.Epochs
    forward: mne.Forward
    patches: list[np.ndarray]  # The true points of each source: head frame, metres.
    moments: np.ndarray  # (sources, times), summed over a patch
    fields: np.ndarray  # (channels, sources)


@cache
def _background(n_channels, person):
    load = recordings()
    raw = load.eeglab_raw() if n_channels == 30 else load.motor_raw((1, 79)[person])
    return raw.pick("eeg").filter(0.3, 30).resample(SFREQ)


def head_for(world, n_channels):
    """Return the head with the electrodes of the real noise, or if that is absent 64."""
    if recordings() is None:
        return make_head(world, 64)
    return make_head(world, tuple(_background(n_channels, 0).ch_names))


def noise_trials(rng, head, n_trials=N_TRIALS):
    """Return one person's calmer stretches with random signs, and their blink's field."""
    names, n_times = head.info.ch_names, len(TIMES)
    if recordings() is None:
        data = 1e-5 * brain_noise(rng, head.gain, 4 * n_trials * n_times)[:, ::2]
    else:
        data = _background(len(names), int(rng.integers(2)) * (len(names) > 30)).get_data(names)
    data = data - data.mean(0)
    starts = np.arange(rng.integers(n_times), data.shape[1] - n_times, n_times)
    trials = np.stack([data[:, start : start + n_times] for start in starts])
    calm = np.argsort(np.ptp(trials, axis=2).max(1))[: 2 * len(trials) // 3]
    front = data[names.index("Fpz")]
    blink = data[:, front > np.quantile(front, 0.99)].mean(1)
    chosen = rng.choice(calm, n_trials, replace=False)
    return rng.choice([-1, 1], (n_trials, 1, 1)) * trials[chosen], blink


def as_epochs(trials, head):
    info = mne.create_info(head.info.ch_names, SFREQ, "eeg").set_montage(head.info.get_montage())
    epochs = mne.EpochsArray(trials, info, tmin=TIMES[0], baseline=(None, 0))
    return epochs.set_eeg_reference(projection=True).apply_proj()


def patch(head, centre, radius_mm):
    reach = sparse.csgraph.dijkstra(head.mesh, False, centre, limit=radius_mm / 1000)
    return np.flatnonzero(np.isfinite(reach))


def centres_apart(rng, positions, count, taken):
    while True:
        new = rng.integers(len(positions), size=count)
        if count == 2:
            new[1] = np.linalg.norm(positions - positions[new[0]] * (-1, 1, 1), axis=1).argmin()
        gaps = np.linalg.norm(positions[new][:, None] - positions[[*new, *taken]], axis=2)
        if np.sort(gaps, axis=1)[:, 1:].min(initial=1) > 0.03:
            return list(new)


def bump(centre, width):
    return np.exp(-0.5 * ((TIMES - centre) / width) ** 2)


def make_case(name, seed, world):
    """Simulate 60 trials whose average is 8 to 11 dB above its noise."""
    components, n_channels, blinking = SCENARIOS[name]
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    head = head_for(world, n_channels)
    if name == "person":
        head = person_head(tuple(head.info.ch_names))
    taken, patches, moments, fields = [], [], [], []
    for c in components:
        centres = centres_apart(rng, head.positions, c.n_sources, taken)
        latency, sign = rng.uniform(*c.latency), rng.choice([-1, 1])
        taken += centres
        for centre in centres:
            members = patch(head, centre, rng.uniform(*c.patch_mm))
            peak = latency + c.width * rng.normal(0, 0.15 if c.n_sources == 2 else 0.4)
            wave = bump(peak, c.width) - 0.3 * bump(peak + 2 * c.width, 1.5 * c.width)
            fields.append(head.gain[:, members].mean(1))
            size = c.size * rng.uniform(0.7, 1) / np.linalg.norm(fields[-1]) / c.n_sources**0.5
            patches.append(head.positions[members])
            moments.append(sign * size * wave)
    trials, blink = noise_trials(rng, head)
    moments, fields = np.reshape(moments, (-1, len(TIMES))), np.reshape(fields, (-1, len(blink))).T
    if components:
        noise = trials.mean(0) - trials[:, :, TIMES <= 0].mean((0, 2))[:, None]
        level = noise[:, TIMES > 0].std() / (fields @ moments)[:, TIMES > 0].std()
        moments *= 10 ** (rng.uniform(8, 11) / 20) * level
    for i in np.flatnonzero(rng.random(N_TRIALS) < blinking):
        trials[i] += np.outer(blink, bump(rng.normal(0.5, 0.08), 0.05))
    return Case(as_epochs(trials + fields @ moments, head), head.forward, patches, moments, fields)


def _merged(positions, weights):
    """Merge points into cells until the transport problem is small."""
    positions, weights, cell = positions[weights > 0], weights[weights > 0], 0.005
    while len(positions) > 600:
        index = np.unique(np.floor(positions / cell), axis=0, return_inverse=True)[1].ravel()
        total = np.bincount(index, weights)
        positions = np.transpose([np.bincount(index, weights * x) / total for x in positions.T])
        weights, cell = total, 1.3 * cell
    return positions, weights / weights.sum()


def distance(true_positions, true_weights, positions, weights):
    """Return the earth mover's distance in mm."""
    if not (weights.any() and true_weights.any()):
        return EMPTY_MM
    (a, p), (b, q) = _merged(true_positions, true_weights), _merged(positions, weights)
    return float(ot.emd2(p, q, 1000 * np.linalg.norm(a[:, None] - b, axis=2)))


def steps(amplitudes):
    """Return the RMS of (points, samples) in steps of six samples."""
    n = amplitudes.shape[1] // STEP
    return np.sqrt(
        np.mean(amplitudes[:, : n * STEP].reshape(len(amplitudes), n, STEP) ** 2, axis=2)
    )


def in_steps(stc, forward, cut=0.0):
    """Return an estimate's positions and amplitudes, less those under a share of a step's peak."""
    positions = np.vstack([s["rr"][v] for s, v in zip(forward["src"], stc.vertices, strict=True)])
    amplitudes = steps(stc.data if stc.data.ndim == 2 else np.linalg.norm(stc.data, axis=1))
    return positions, amplitudes * (amplitudes >= cut * amplitudes.max(0, initial=0))


def score(case, positions, amplitudes):
    """Return the distance averaged over the steps, or 100 for a false alarm."""
    if not case.patches:
        return 100.0 * amplitudes.any()
    true, sizes = steps(case.moments[:, TIMES >= 0]), np.array([len(p) for p in case.patches])
    weight = np.linalg.norm(case.fields, axis=0) @ true
    each, points = np.repeat(true / sizes[:, None], sizes, axis=0), np.vstack(case.patches)
    live = np.flatnonzero(weight > 0.1 * weight.max())
    gaps = [distance(points, each[:, k], positions, amplitudes[:, k]) for k in live]
    return float(np.average(gaps, weights=weight[live]))


def eloreta(epochs, forward, loose=1.0, pick_ori=None):
    """Return MNE's eLORETA from the same trials, covariance included."""
    cov = mne.cov.regularize(mne.compute_covariance(epochs, tmax=0), epochs.info, eeg=0.05)
    inverse = mne.minimum_norm.make_inverse_operator(epochs.info, forward, cov, loose, None)
    evoked = epochs.average().crop(0)
    return mne.minimum_norm.apply_inverse(evoked, inverse, method="eLORETA", pick_ori=pick_ori)
