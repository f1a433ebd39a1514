"""The smoothed L0 paper (Xu et al. 2009): 910 charges, 128 electrodes, a skull of 1/80."""

import numpy as np
import pandas as pd

from mne_sparse._solvers.kernels.dictionary import butterworth
from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, Head, curves, is_exact, maps, mean, percent, with_variants
from .heads import CHARGES, charge_forward, from_paper

METHODS = with_variants("smoothed_l0", "lasso", "loreta")


def tables(runs):
    model = Head(128, "grid", 80, False)
    model.forward, model.fixed = charge_forward(128, 80), True
    yield "charges_penalty", penalty()
    yield from configurations(model, runs(5))
    yield "charges", at_random(model, runs(20))


def penalty():
    """Figure 1."""
    x = np.linspace(-3, 3, 61)
    panels = {
        "G(x) for x₀ = 1": {f"n = {n}": butterworth(np.abs(x), n) for n in (1, 2, 3)},
        "G(x) for n = 3": {f"x₀ = {x0}": butterworth(np.abs(x) / x0, 3) for x0 in (0.2, 0.5, 1)},
    }
    figure = curves(x, panels, "x")
    figure.axes[1].legend(fontsize=7)
    return figure


def configurations(model, n_runs):
    """Figure 2. The paper gives no strengths, so they are drawn anew in each run."""
    rows, cases = [], {}
    for method in METHODS:
        row = {"Method": method}
        for points in CHARGES:
            scores = []
            for seed in range(n_runs):
                strengths = 1e-9 * np.random.default_rng(seed).uniform(3, 8, len(points))
                truth = simulate_sources(model.forward, from_paper(points), amplitude=strengths)
                found = model.solve(method, model.record(truth, seed, snr=NO_NOISE))
                errors, energies, _ = model.scores(truth, found, 25)
                scores.append([model.emd(truth, found), energies.mean(), *(errors < 1)])
                if not seed:
                    cases.setdefault(f"Charges: {len(points)}", (truth, {}))[1][method] = found
            distances, energies, *peaks = np.transpose(scores)
            row |= {
                f"{len(points)}: peaks": percent(peaks),
                f"{len(points)}: EMD": mean(distances),
                f"{len(points)}: energy": mean(energies, 2),
            }
        rows.append(row)
    yield "charges_configurations", pd.DataFrame(rows)
    yield "charges_maps", maps(model, cases)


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
            label = f"{count}: EMD" if snr == NO_NOISE else f"{count}, {snr} dB: EMD"
            row[label] = mean(list(map(model.emd, truths, estimates)))
        rows.append(row)
    return pd.DataFrame(rows)
