"""Heads, solvers and summaries that the experiments share."""

from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.minimum_norm import apply_inverse, make_inverse_operator

import mne_sparse
from mne_sparse import metrics
from mne_sparse.simulation import simulate_evoked, simulate_sources

SHARED = Path(__file__).resolve().parents[3] / "shared"
PUBLISHED = ("lpiss", "smoothed_l0", "lapps", "three_sco")
#: The signal-to-noise ratio, in dB, that stands for no noise.
NO_NOISE = 80.0
#: The distance charged for an empty estimate, about that of a random guess.
EMPTY_MM = 80.0
#: MNE's linear methods: the method and the depth weighting.
LINEAR = {"MN": ("MNE", None), "WMNE": ("MNE", 0.8), "sLORETA": ("sLORETA", None)}


def spread(positions, count):
    """Pick points that are far apart, starting from the highest."""
    picks = [int(positions[:, 2].argmax())]
    while len(picks) < count:
        picks.append(
            int(np.linalg.norm(positions[:, None] - positions[picks], axis=2).min(1).argmax())
        )
    return sorted(picks)


class Head:
    """The template under an even cap of 10-05 electrodes."""

    def __init__(self, n_electrodes, spacing, fixed):
        montage = mne.channels.make_standard_montage("fsaverage_1005")
        names, positions = zip(*montage.get_positions()["ch_pos"].items(), strict=True)
        names = [names[i] for i in spread(np.array(positions), n_electrodes)]
        self.info = mne.create_info(names, 1000.0, "eeg").set_montage(montage)
        self.free = mne_sparse.make_template_forward(self.info, spacing=spacing)
        self.forward = mne.convert_forward_solution(self.free, force_fixed=fixed)
        self.positions, self.fixed = self.free["source_rr"], fixed
        self._inverses = {}

    def sources(self, count, seed, amplitudes=(3, 8), **options):
        """Draw sources anywhere, however close, with moments in a range of nA·m."""
        rng = np.random.default_rng([seed, count])
        moments = 1e-9 * rng.uniform(*amplitudes, count)
        return simulate_sources(
            self.forward, count, amplitude=moments, min_distance_mm=0, rng=rng, **options
        )

    def ball(self, centre, radius_mm):
        """Return the positions within a radius of the location nearest to a point."""
        centre = self.nearest(centre)
        return self.positions[np.linalg.norm(self.positions - centre, axis=1) <= radius_mm / 1e3]

    def nearest(self, point):
        return self.positions[np.linalg.norm(self.positions - point, axis=1).argmin()]

    def record(self, truth, seed, **noise):
        return simulate_evoked(truth, self.forward, self.info, rng=seed, **noise)

    def solve(self, method, recording, **options):
        evoked, cov, _ = recording
        if method not in LINEAR:
            pick_ori = None if self.fixed else "vector"
            solver = getattr(mne_sparse, method)
            return solver(evoked, self.forward, cov, pick_ori=pick_ori, verbose="error", **options)
        kind, depth = LINEAR[method]
        if depth not in self._inverses:  # The noise is white, so only lambda2 differs between runs.
            self._inverses[depth] = make_inverse_operator(
                evoked.info, self.free, mne.make_ad_hoc_cov(evoked.info), fixed=True, depth=depth
            )
        lambda2 = cov.data.diagonal().mean() / np.mean(evoked.data**2)
        return apply_inverse(evoked, self._inverses[depth], lambda2, kind)

    def emd(self, truth, estimate):
        distance = metrics.earth_movers_distance(truth, estimate, self.forward)
        return EMPTY_MM if np.isnan(distance) else distance

    def scores(self, truth, estimate, radius_mm=None):
        """Return each source's localisation error, energy error and NBI, shape (3, n_sources)."""
        pair = truth, estimate, self.forward
        error = metrics.localization_error(*pair, radius_mm=radius_mm)
        if radius_mm is None:
            error = np.nan_to_num(error, nan=EMPTY_MM)
        return np.array(
            [
                error,
                metrics.energy_error(*pair, radius_mm=radius_mm),
                metrics.blurring_index(*pair, radius_mm=radius_mm or 25),
            ]
        )

    def share_within(self, estimate, centre, radius_mm):
        """Return the share of an estimate's amplitude that lies in a ball."""
        parts = zip(self.forward["src"], estimate.vertices, strict=True)
        points = np.vstack([part["rr"][vertices] for part, vertices in parts])
        near = np.linalg.norm(points - self.nearest(centre), axis=1) <= radius_mm / 1e3
        sizes = np.abs(estimate.data[:, 0])
        return sizes[near].sum() / sizes.sum() if sizes.any() else 0.0


head = cache(Head)


def is_exact(truth, estimate):
    return all(map(np.array_equal, truth.vertices, estimate.vertices))


def mean(values, digits=1):
    """Format the mean of the values that are not NaN."""
    values = np.asarray(values, float)
    return f"{np.nanmean(values):.{digits}f}" if np.isfinite(values).any() else "–"


def percent(values):
    return f"{100 * np.mean(values):.0f}%"
