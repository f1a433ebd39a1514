"""Solvers, scores and summaries that the experiments share."""

from functools import cache, partial
from pathlib import Path

import mne
import numpy as np
from matplotlib.figure import Figure
from mne.minimum_norm import apply_inverse, make_inverse_operator
from scipy.spatial import ConvexHull

import mne_sparse
from mne_sparse import metrics
from mne_sparse._methods.run import PROBLEM_OPTIONS, RUN_OPTIONS, Method, estimate
from mne_sparse._solvers.kernels.solution import refine
from mne_sparse._solvers.types import Problem
from mne_sparse.simulation import simulate_evoked, simulate_sources

from .heads import cap, csf_forward, make_forward
from .tuned import TUNED

SHARED = Path(__file__).resolve().parents[3] / "shared"
POINT_METHODS = ("lpiss", "smoothed_l0", "lapps", "three_sco")
SEARCH = "subset search alone"
#: The signal-to-noise ratio, in dB, that stands for no noise. At 80 dB the swarm already fails.
NO_NOISE = 160.0
#: The distance charged for an empty estimate, about that of a random guess.
EMPTY_MM = 80.0
#: MNE's linear methods: the method and the depth weighting.
LINEAR = {"MN": ("MNE", None), "WMNE": ("MNE", 0.8), "sLORETA": ("sLORETA", None)}


def subset_search(evoked, forward, noise_cov, **options):
    """Run what "refined" adds, without any paper's method."""
    from_nothing = partial(refine, start=[], alpha="auto", depth=1.0)
    search = Method("subset_search", from_nothing, PROBLEM_OPTIONS | RUN_OPTIONS)
    return estimate(search, evoked, forward, noise_cov, **options)


def with_variants(name, *baselines):
    """Return the rows of a table: a method's variants, the search alone, and the baselines."""
    return (f"{name}, published", f"{name}, refined", SEARCH, *baselines)


def function_of(label):
    """Return the function that a row stands for, and its options."""
    name, _, variant = label.partition(", ")
    function = subset_search if label == SEARCH else getattr(mne_sparse, name)
    return function, {"verbose": "error"} | ({"variant": variant} if variant else {})


class Head:
    """Electrodes over sources of the template, in three compartments or, with fluid, four."""

    def __init__(self, electrodes, sources, skull_ratio, fixed, csf_ratio=None):
        self.info = cap(electrodes)
        if csf_ratio:
            self.free = csf_forward(electrodes, skull_ratio, csf_ratio)
        else:
            self.free = make_forward(electrodes, sources, skull_ratio)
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

    def points(self, stc):
        parts = zip(self.forward["src"], stc.vertices, strict=True)
        return np.vstack([part["rr"][vertices] for part, vertices in parts])

    def record(self, truth, seed, **noise):
        return simulate_evoked(truth, self.forward, self.info, rng=seed, **noise)

    def solve(self, label, recording, **options):
        evoked, cov, _ = recording
        if label in TUNED:
            moments = TUNED[label](self.forward["sol"]["data"].astype(float), evoked.data[:, 0])
            vertices = [part["vertno"] for part in self.forward["src"]]
            return mne.SourceEstimate(moments[:, None], vertices, 0, 1e-3, "fsaverage")
        if label not in LINEAR:
            function, own = function_of(label)
            pick_ori = None if self.fixed else "vector"
            return function(evoked, self.forward, cov, pick_ori=pick_ori, **own, **options)
        kind, depth = LINEAR[label]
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
        distances = np.linalg.norm(self.points(estimate) - self.nearest(centre), axis=1)
        sizes = np.abs(estimate.data[:, 0])
        return sizes[distances <= radius_mm / 1e3].sum() / sizes.sum() if sizes.any() else 0.0


head = cache(Head)


def maps(model, cases):
    """Draw estimates from above, a row for each case and a column for each method.

    ``cases`` maps a title to the truth and the estimates by method. The truth is outlined.
    """
    n_methods = len(next(iter(cases.values()))[1])
    figure = Figure((1.6 * n_methods, 2.0 * len(cases) + 0.2), layout="constrained")
    axes = figure.subplots(len(cases), n_methods, squeeze=False)
    for row, (title, (truth, estimates)) in zip(axes, cases.items(), strict=True):
        row[0].set_ylabel(title, fontsize=9)
        for ax, (name, stc) in zip(row, estimates.items(), strict=True):
            sizes = np.sqrt(np.sum(stc.data**2, axis=tuple(range(1, stc.data.ndim))))
            order, sizes = np.argsort(sizes), sizes / sizes.max(initial=1e-30)
            ax.plot(*model.positions[:, :2].T, ".", color="0.9", zorder=0)
            x, y = model.points(stc)[order, :2].T
            ax.scatter(x, y, 30 * sizes[order], sizes[order], cmap="YlOrRd", vmin=0, vmax=1)
            true = model.points(truth)[:, :2]
            if len(true) > 4:
                ax.fill(*true[ConvexHull(true).vertices].T, fill=False, color="tab:blue")
            else:
                ax.plot(*true.T, "o", fillstyle="none", color="tab:blue", ms=8)
            ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
            ax.set_title(f"{name}\nEMD {model.emd(truth, stc):.0f} mm", fontsize=8)
    return figure


def curves(x, panels, xlabel, **axis):
    """Draw one panel for each y label, with one line for each name."""
    figure = Figure((3.4 * len(panels), 3), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, (ylabel, lines) in zip(axes, panels.items(), strict=True):
        for name, y in lines.items():
            ax.plot(x[: len(y)], y, ".-", label=name)
        ax.set(xlabel=xlabel, ylabel=ylabel, **axis)
    axes[0].legend(fontsize=7)
    return figure


def white_problem(gain, data, std, positions):
    """Return the problem of a free-orientation gain of full rank, and one sample in white noise."""
    size = len(data)
    return Problem(
        sensor_gain=gain,
        sensor_data=data.reshape(size, 1),
        projector=np.eye(size),
        noise_std=np.full(size, std),
        whitener=np.eye(size) / std,
        is_eeg=np.ones(size, bool),
        n_orient=3,
        positions=positions,
    )


def is_exact(truth, estimate):
    return all(map(np.array_equal, truth.vertices, estimate.vertices))


def mean(values, digits=1):
    """Format the mean and standard deviation of the values that are not NaN."""
    values = np.asarray(values, float).ravel()
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return f"{values[0]:.{digits}f}" if len(values) else "–"
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1):.{digits}f}"


def in_ball(errors, digits=1):
    """Format errors within balls, with the share of balls that were empty."""
    missed = np.isnan(errors)
    return mean(errors, digits) + (f" [{percent(missed)}]" if missed.any() else "")


def percent(values):
    return f"{100 * np.mean(values):.0f}%"
