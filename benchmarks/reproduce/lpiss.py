"""The LPISS paper (Xu et al. 2007): 128 electrodes, a 10 mm grid, free orientation, one sample."""

import numpy as np
import pandas as pd

from mne_sparse import metrics
from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, head, mean, percent

METHODS = ("lpiss", "focuss", "loreta")
# Positions in the paper's frame (mm), and moments.
PAIR = [[-23, -51, 51.7], [-43, -41, 61.7]], [[1.9, 0.6, 0.4], [0.4, 2.3, 0]]
TRIPLE = (
    [[-83, 19, 31.7], [-23, 29, -8.3], [-63, 39, -48.3]],
    [[6, 2.7, 1.9], [-8, 3, 1], [5.8, 1, 2]],
)
PATCH_CENTRE = [-73, -41, 31.7]
# Table I: mm and energy error of each source. Table II: mm and NBI.
PAPER_TRIPLE = {
    "lpiss": [(0, 0.25), (0, 0.17), (10, 0.37)],
    "focuss": [(0, 0.44), (22, 0.76), (0, 0.22)],
    "loreta": [(10, 0.90), (22, 0.97), (17, 0.92)],
}
PAPER_PATCH = {"lpiss": (14, 0.46), "focuss": (10, 0.22), "loreta": (17, 0.57)}
READINGS = ("power", "amplitude")


def tables(runs):
    model = head(128, 10, False)
    yield "lpiss_pair", pair(model, runs(8))
    yield "lpiss_triple", triple(model, runs(15))
    yield "lpiss_patch_and_single", patch_and_single(model, runs)


def _turn(vectors):
    """The paper's x points to the nose and its y to the left."""
    return np.asarray(vectors, float) @ [[0, 1, 0], [-1, 0, 0], [0, 0, 1]]


def _place(model, millimetres):
    """Return the location nearest to a point of the paper, taken from the middle of the brain."""
    return model.nearest(model.positions.mean(0) + _turn(millimetres) / 1e3)


def _dipoles(model, positions, moments):
    sizes = 1e-9 * np.linalg.norm(moments, axis=1)
    return simulate_sources(model.forward, positions, amplitude=sizes, orientations=moments)


def _solve(model, method, truth, seed, nsr, reading):
    noise = dict(snr=1 / nsr, convention=reading) if nsr else dict(snr=NO_NOISE)
    return model.solve(method, model.record(truth, seed, **noise))


def _scores(model, method, truth, seed, nsr, reading, radius_mm):
    return model.scores(truth, _solve(model, method, truth, seed, nsr, reading), radius_mm)


def _error(errors):
    """Format a mean error within balls, with the share of balls that were empty."""
    missed = np.isnan(errors)
    return mean(errors) + (f" [{percent(missed)}]" if missed.any() else "")


def pair(model, n_runs):
    """Figure 2, by the earth mover's distance: the paper's ball holds both sources."""
    # Moved inwards as a pair, because the paper's brain is larger.
    first = _place(model, 0.75 * np.array(PAIR[0][0]))
    second = first + _turn(np.subtract(PAIR[0][1], PAIR[0][0])) / 1e3
    truth = _dipoles(model, [first, second], _turn(PAIR[1]))
    rows = []
    for method in METHODS:
        for reading in READINGS:
            row = {"Method": method, "NSR is a ratio of": reading}
            for nsr in (0, 0.05, 0.1, 0.15, 0.2):
                estimates = [_solve(model, method, truth, s, nsr, reading) for s in range(n_runs)]
                row[f"{nsr:g}"] = mean([model.emd(truth, estimate) for estimate in estimates])
            rows.append(row)
    return pd.DataFrame(rows)


def triple(model, n_runs):
    """Table I."""
    points = np.array([_place(model, p) for p in TRIPLE[0]])
    truth = _dipoles(model, points, _turn(TRIPLE[1]))
    listed = model.forward["src"][0]["rr"][truth.vertices[0]]
    order = np.linalg.norm(points[:, None] - listed, axis=2).argmin(1)
    rows = []
    for method in METHODS:
        for reading in READINGS:
            trials = [_scores(model, method, truth, s, 0.15, reading, 25) for s in range(n_runs)]
            errors, energies, _ = np.array(trials)[:, :, order].transpose(1, 2, 0)
            row = {"Method": method, "NSR is a ratio of": reading}
            for i, name in enumerate(("Shallow", "Deep", "Low")):
                row[f"{name}: mm"] = f"{_error(errors[i])} ({PAPER_TRIPLE[method][i][0]})"
                row[f"{name}: energy"] = f"{mean(energies[i], 2)} ({PAPER_TRIPLE[method][i][1]})"
            rows.append(row)
    return pd.DataFrame(rows)


def patch_and_single(model, runs):
    """Table II and figure 5, with NSR as a ratio of powers."""
    patch, rows = model.ball(_place(model, PATCH_CENTRE), 15), []
    for method in METHODS:
        extended, single = [], []
        for seed in range(runs(15)):
            truth = _dipoles(model, patch, np.random.default_rng(seed).uniform(0, 10, patch.shape))
            strongest = np.linalg.norm(truth.data, axis=(1, 2)).argmax()
            true_index = metrics.blurring_index(truth, truth, model.forward, radius_mm=30)[
                strongest
            ]
            scores = _scores(model, method, truth, seed, 0.15, "power", 30)[:, strongest]
            extended.append([*scores, true_index])
        for seed in range(runs(100)):
            truth = model.sources(1, seed)
            single.append(_scores(model, method, truth, seed, 0.1, "power", None)[:, 0])
        (error, _, index, true_index), single = np.transpose(extended), np.transpose(single)
        rows.append(
            {
                "Method": method,
                "Patch: mm": f"{_error(error)} ({PAPER_PATCH[method][0]})",
                "Patch: NBI": f"{mean(index, 2)} ({PAPER_PATCH[method][1]})",
                "True NBI": f"{mean(true_index, 2)} (0.51)",
                "Dipole: mm": mean(single[0]),
                "Dipole: energy": mean(single[1], 2),
                "Dipole: NBI": mean(single[2], 2),
            }
        )
    return pd.DataFrame(rows)
