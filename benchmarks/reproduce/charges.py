"""The smoothed L0 paper (Xu et al. 2009): 910 charges, 128 electrodes, a skull of 1/80."""

import numpy as np
import pandas as pd

from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, Head, is_exact, mean, percent, with_variants
from .heads import charge_forward

METHODS = with_variants("smoothed_l0", "lasso", "loreta")
# Figure 2, in the paper's frame (mm). It gives no strengths.
CONFIGURATIONS = [
    [[-13, -41.3, -28.3]],
    [[-73, -21, 31.7], [-3, 39, 61.7]],
    [[7, -31, -28.3], [-73, -11, 41.7], [37, 9, -18.3]],
]


def tables(runs):
    model = Head(128, "grid", 80, False)
    model.forward, model.fixed = charge_forward(128, 80), True
    yield "charges_configurations", configurations(model, runs(5))
    yield "charges", at_random(model, runs(20))


def configurations(model, n_runs):
    """Figure 2, with strengths drawn anew in each run."""
    rows = []
    for method in METHODS:
        row = {"Method": method}
        for points in CONFIGURATIONS:
            scores = []
            for seed in range(n_runs):
                strengths = 1e-9 * np.random.default_rng(seed).uniform(3, 8, len(points))
                placed = [model.place(point) for point in points]
                truth = simulate_sources(model.forward, placed, amplitude=strengths)
                found = model.solve(method, model.record(truth, seed, snr=NO_NOISE))
                scores.append([model.emd(truth, found), model.scores(truth, found, 25)[1].mean()])
            distances, energies = np.transpose(scores)
            row |= {
                f"{len(points)}: mm": mean(distances),
                f"{len(points)}: energy": mean(energies, 2),
            }
        rows.append(row)
    return pd.DataFrame(rows)


def at_random(model, n_runs):
    """Beyond the paper: random positions, and noise."""
    rows = []
    for method in METHODS:
        row = {"Method": method}
        for count, snr in [(1, NO_NOISE), (2, NO_NOISE), (3, NO_NOISE), (1, 20)]:
            truths = [model.sources(count, seed) for seed in range(n_runs)]
            recordings = (model.record(x, seed, snr=snr) for seed, x in enumerate(truths))
            estimates = [model.solve(method, recording) for recording in recordings]
            if snr == NO_NOISE:
                row[f"{count}: exact"] = percent(list(map(is_exact, truths, estimates)))
            label = f"{count}: mm" if snr == NO_NOISE else f"{count}, {snr} dB: mm"
            row[label] = mean(list(map(model.emd, truths, estimates)))
        rows.append(row)
    return pd.DataFrame(rows)
