"""The LAPPS paper (Bore et al. 2019): 7,850 fixed sources, 59 electrodes, a skull of 1/20."""

import numpy as np
import pandas as pd

from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, head, in_ball, mean, with_variants

METHODS = with_variants("lapps", "sLORETA", "lasso", "focuss", "WMNE")
SNRS = (-10, -5, 0, 5, 10)
# Tables I to III: the localisation error, which has no unit, at -10 and at 10 dB.
PAPER = {
    2: ["0.30 to 0.09", "", "", "0.52 to 0.33", "0.78 to 0.67", "0.80 to 0.77", "0.92 to 0.89"],
    3: ["0.33 to 0.23", "", "", "0.54 to 0.36", "0.79 to 0.71", "0.89 to 0.78", "0.92 to 0.89"],
    4: ["0.38 to 0.25", "", "", "0.59 to 0.38", "0.82 to 0.74", "0.92 to 0.82", "0.92 to 0.90"],
}
PAPERS_NOISE = dict(n_outliers=3, snr_with_outliers=True)


def tables(runs):
    model = head(59, 7850, 20, True)
    yield "lapps_one_source", one_source(model, runs(25))
    yield from by_snr(model, runs(12))
    yield "lapps_fit_and_patch", fit_and_patch(model, runs(12))


def one_source(model, n_runs):
    """Beyond the paper: no noise; then Gaussian noise at 10 dB with the outliers on top of it."""
    noises = {"No noise": dict(snr=NO_NOISE)} | {
        f"Outliers {site}": dict(snr=10, n_outliers=3, outlier_site=site)
        for site in ("frontal", "anywhere")
    }
    rows = []
    for method in with_variants("lapps", "lasso"):
        row = {"Method": method}
        for label, noise in noises.items():
            truths = [model.sources(1, seed) for seed in range(n_runs)]
            found = (model.solve(method, model.record(x, s, **noise)) for s, x in enumerate(truths))
            row[label] = mean(list(map(model.emd, truths, found)))
        rows.append(row)
    return pd.DataFrame(rows)


def by_snr(model, n_runs):
    """Tables I to III: the paper's two errors in a 25 mm ball, and the earth mover's distance."""
    rows = {"localisation": [], "energy": [], "emd": []}
    for count, paper in PAPER.items():
        truths = [model.sources(count, seed) for seed in range(n_runs)]
        for method, published in zip(METHODS, paper, strict=True):
            error, energy, emd = ({"Sources": count, "Method": method} for _ in rows)
            for snr in SNRS:
                recordings = (
                    model.record(x, s, snr=snr, **PAPERS_NOISE) for s, x in enumerate(truths)
                )
                pairs = list(zip(truths, (model.solve(method, x) for x in recordings), strict=True))
                errors, energies, _ = np.hstack([model.scores(*pair, 25) for pair in pairs])
                error[f"{snr} dB"] = in_ball(errors, 0)
                energy[f"{snr} dB"] = "–" if method == "sLORETA" else mean(energies, 2)
                emd[f"{snr} dB"] = mean([model.emd(*pair) for pair in pairs], 0)
            for table, row in zip(
                rows.values(), (error | {"Paper": published}, energy, emd), strict=True
            ):
                table.append(row)
    return [(f"lapps_{name}", pd.DataFrame(table)) for name, table in rows.items()]


def fit_and_patch(model, n_runs):
    """Figures 2 and 5, at -5 dB: the fitted signal of two sources, and a 20 mm patch."""
    rows = []
    for method in METHODS:
        biases, shares = [], []
        for seed in range(n_runs):
            rng, truth = np.random.default_rng(seed), model.sources(2, seed)
            estimate = model.solve(method, model.record(truth, seed, snr=-5, **PAPERS_NOISE))
            clean, fitted = (
                model.record(stc, 0, noise_std=1e-30).evoked.data for stc in (truth, estimate)
            )
            biases.append(100 * np.linalg.norm(fitted - clean) / np.linalg.norm(clean))
            centre = rng.choice(model.positions)
            patch = model.ball(centre, 20)
            truth = simulate_sources(
                model.forward, patch, amplitude=rng.uniform(0, 1e-8, len(patch))
            )
            estimate = model.solve(method, model.record(truth, seed, snr=-5, **PAPERS_NOISE))
            shares.append(100 * model.share_within(estimate, centre, 20))
        rows.append([method, "–" if method == "sLORETA" else mean(biases, 0), mean(shares, 0)])
    return pd.DataFrame(
        rows, columns=["Method", "Error of the fitted signal, %", "In the patch, %"]
    )
