"""The LPISS paper (Xu et al. 2007): 910 free voxels, 128 electrodes, a skull of 1/80."""

import numpy as np
import pandas as pd

from mne_sparse import metrics
from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, head, in_ball, mean, turn, with_variants

METHODS = with_variants("lpiss", "focuss", "loreta")
# Positions in the paper's frame (mm), and moments.
PAIR = [[-23, -51, 51.7], [-43, -41, 61.7]], [[1.9, 0.6, 0.4], [0.4, 2.3, 0]]
TRIPLE = (
    [[-83, 19, 31.7], [-23, 29, -8.3], [-63, 39, -48.3]],
    [[6, 2.7, 1.9], [-8, 3, 1], [5.8, 1, 2]],
)
PATCH_CENTRE = [-73, -41, 31.7]
# Table I: mm, energy error and NBI of each source. Table II: mm, NBI, P_average over the truth's.
PAPER_TRIPLE = {
    "lpiss, published": [(0, 0.25, 0.14), (0, 0.17, 0.12), (10, 0.37, 0.26)],
    "focuss": [(0, 0.44, 0.10), (22, 0.76, 0.07), (0, 0.22, 0.12)],
    "loreta": [(10, 0.90, 0.58), (22, 0.97, 0.63), (17, 0.92, 0.48)],
}
PAPER_PATCH = {
    "lpiss, published": (14, 0.46, 1.22),
    "focuss": (10, 0.22, 2.11),
    "loreta": (17, 0.57, 0.19),
}
READINGS = ("amplitude", "power")
INDICES = ("mm", "energy", "NBI")


def tables(runs):
    model = head(128, "grid", 80, False)
    for reading in READINGS:
        yield f"lpiss_pair_{reading}", pair(model, reading, runs(6))
    yield "lpiss_triple", triple(model, runs(12))
    yield "lpiss_patch", patch(model, runs(12))
    yield "lpiss_single", single(model, runs(100))


def _dipoles(model, positions, moments):
    sizes = 1e-9 * np.linalg.norm(moments, axis=1)
    return simulate_sources(model.forward, positions, amplitude=sizes, orientations=moments)


def _solve(model, method, truth, seed, nsr, reading):
    noise = dict(snr=1 / nsr, convention=reading) if nsr else dict(snr=NO_NOISE)
    return model.solve(method, model.record(truth, seed, **noise))


def _indices(scores):
    return [in_ball(scores[0]), mean(scores[1], 2), mean(scores[2], 2)]


def _each_side(model, truth, estimate):
    """Score each source on the voxels nearer to it than to the other: 25 mm holds both."""
    sides = np.linalg.norm(model.points(estimate)[:, None] - model.points(truth), axis=2).argmin(1)
    scores = []
    for side in range(2):
        half = estimate.copy()
        half.data[sides != side] = 0
        scores.append(model.scores(truth, half, 25)[:, side])
    return np.transpose(scores)


def pair(model, reading, n_runs):
    """Figure 2, and the earth mover's distance."""
    step = turn(np.subtract(PAIR[0][1], PAIR[0][0])) / 1e3
    # The nearest two voxels that lie as the paper's do to each other, within the grid's tilt.
    misses = [np.linalg.norm(model.nearest(x + step) - x - step) for x in model.positions]
    fitting = model.positions[np.array(misses) < 0.004]
    first = fitting[np.linalg.norm(fitting - model.place(PAIR[0][0]), axis=1).argmin()]
    truth, rows = _dipoles(model, [first, first + step], turn(PAIR[1])), []
    for method in METHODS:
        columns = {}
        for nsr in (0, 0.05, 0.1, 0.15, 0.2):
            found = [_solve(model, method, truth, s, nsr, reading) for s in range(n_runs)]
            scores = np.hstack([_each_side(model, truth, x) for x in found])
            columns[f"{nsr:g}"] = [*_indices(scores), mean([model.emd(truth, x) for x in found])]
        rows.append(pd.DataFrame({"Method": method, "Index": [*INDICES, "EMD"], **columns}))
    return pd.concat(rows)


def triple(model, n_runs):
    """Table I."""
    points = np.array([model.place(p) for p in TRIPLE[0]])
    truth = _dipoles(model, points, turn(TRIPLE[1]))
    order = np.linalg.norm(points[:, None] - model.points(truth), axis=2).argmin(1)
    rows = []
    for reading in READINGS:
        for method in METHODS:
            found = (_solve(model, method, truth, s, 0.15, reading) for s in range(n_runs))
            scores = np.array([model.scores(truth, x, 25)[:, order] for x in found]).T
            columns = {}
            for i, name in enumerate(("Shallow", "Deep", "Low")):
                paper = (
                    [f" ({x})" for x in PAPER_TRIPLE[method][i]]
                    if method in PAPER_TRIPLE
                    else [""] * 3
                )
                columns[name] = [a + b for a, b in zip(_indices(scores[i]), paper, strict=True)]
            rows.append(
                pd.DataFrame({"NSR by": reading, "Method": method, "Index": INDICES, **columns})
            )
    return pd.concat(rows)


def _average_power(stc):
    """P_average: the mean squared moment of the sources above a tenth of the largest."""
    powers = np.sum(stc.data**2, axis=(1, 2))
    return powers[powers >= 0.01 * powers.max()].mean() if len(powers) else np.nan


def patch(model, n_runs):
    """Table II."""
    points, rows = model.ball(model.place(PATCH_CENTRE), 15), []
    for reading in READINGS:
        for method in METHODS:
            scores = []
            for seed in range(n_runs):
                moments = np.random.default_rng(seed).uniform(0, 10, points.shape)
                truth = _dipoles(model, points, moments)
                peak = np.linalg.norm(truth.data, axis=(1, 2)).argmax()
                found = _solve(model, method, truth, seed, 0.15, reading)
                error, _, index = model.scores(truth, found, 30)[:, peak]
                true_index = metrics.blurring_index(truth, truth, model.forward, radius_mm=30)[peak]
                scores.append(
                    [error, index, _average_power(found) / _average_power(truth), true_index]
                )
            errors, *others = np.transpose(scores)
            cells = [in_ball(errors), *(mean(x, 2) for x in others)]
            for i, value in enumerate(PAPER_PATCH.get(method, ())):
                cells[i] += f" ({value})"
            rows.append([reading, method, *cells])
    columns = ["NSR by", "Method", "mm", "NBI", "P_average over the truth's", "True NBI (0.51)"]
    return pd.DataFrame(rows, columns=columns)


def single(model, n_runs):
    """Figure 5, and the same dipoles without noise."""
    rows = []
    for method in METHODS:
        row = {"Method": method}
        for nsr, reading, count in [
            (0, "", n_runs // 4 + 1),
            *((0.1, x, n_runs) for x in READINGS),
        ]:
            truths = [model.sources(1, seed) for seed in range(count)]
            found = (_solve(model, method, x, s, nsr, reading) for s, x in enumerate(truths))
            cells = _indices(np.hstack(list(map(model.scores, truths, found))))
            for index, cell in zip(INDICES if nsr else ["mm"], cells, strict=False):
                row[f"{reading.capitalize() or 'No noise'}: {index}"] = cell
        rows.append(row)
    return pd.DataFrame(rows)
