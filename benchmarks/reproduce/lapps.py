"""The LAPPS paper (Bore et al. 2019): 59 electrodes, fixed cortical sources, three outliers."""

import numpy as np
import pandas as pd

from mne_sparse.simulation import simulate_sources

from .bench import head, mean, percent

METHODS = ("lapps", "sLORETA", "lasso", "focuss", "WMNE")
SNRS = (-10, -5, 0, 5, 10)
# Tables I to III: the localisation error, which has no unit, at -10 and at 10 dB.
PAPER = {
    2: ["0.30 to 0.09", "0.52 to 0.33", "0.78 to 0.67", "0.80 to 0.77", "0.92 to 0.89"],
    3: ["0.33 to 0.23", "0.54 to 0.36", "0.79 to 0.71", "0.89 to 0.78", "0.92 to 0.89"],
    4: ["0.38 to 0.25", "0.59 to 0.38", "0.82 to 0.74", "0.92 to 0.82", "0.92 to 0.90"],
}
PAPERS_NOISE = dict(n_outliers=3, snr_with_outliers=True)


def tables(runs):
    model = head(59, "ico4", True)
    yield "lapps_one_source", one_source(model, runs(100))
    yield "lapps_snr", by_snr(model, runs(15))
    yield "lapps_fit_and_patch", fit_and_patch(model, runs(15))


def one_source(model, n_runs):
    """Beyond the paper: Gaussian noise at 10 dB, and the outliers on top of it."""
    rows = []
    for method, options in [("lapps", {}), ("lapps", {"solver": "admm"}), ("lasso", {})]:
        row = {"Method": method + ', solver="admm"' * bool(options)}
        for site in ("frontal", "anywhere"):
            errors = []
            for seed in range(n_runs):
                truth = model.sources(1, seed)
                recording = model.record(truth, seed, snr=10, n_outliers=3, outlier_site=site)
                errors.append(model.emd(truth, model.solve(method, recording, **options)))
            row[f"Outliers {site}: mm"] = mean(errors)
        rows.append(row)
    return pd.DataFrame(rows)


def by_snr(model, n_runs):
    """Tables I to III: the earth mover's distance, then the paper's score in a 25 mm ball."""
    rows = []
    for count, paper in PAPER.items():
        for method, published in zip(METHODS, paper, strict=True):
            row, scores = {"Sources": count, "Method": method}, []
            for snr in SNRS:
                distances = []
                for seed in range(n_runs):
                    truth = model.sources(count, seed)
                    estimate = model.solve(
                        method, model.record(truth, seed, snr=snr, **PAPERS_NOISE)
                    )
                    distances.append(model.emd(truth, estimate))
                    scores.append(model.scores(truth, estimate, 25))
                row[f"{snr} dB"] = mean(distances, 0)
            errors, energies, _ = np.hstack(scores)
            row["Ball: mm"], row["Ball: empty"] = mean(errors), percent(np.isnan(errors))
            row["Energy"] = "–" if method == "sLORETA" else mean(energies, 2)
            rows.append(row | {"Paper": published})
    return pd.DataFrame(rows)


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
            biases.append(np.linalg.norm(fitted - clean) / np.linalg.norm(clean))
            centre = rng.choice(model.positions)
            patch = model.ball(centre, 20)
            truth = simulate_sources(
                model.forward, patch, amplitude=rng.uniform(0, 1e-8, len(patch))
            )
            estimate = model.solve(method, model.record(truth, seed, snr=-5, **PAPERS_NOISE))
            shares.append(model.share_within(estimate, centre, 20))
        rows.append([method, "–" if method == "sLORETA" else percent(biases), percent(shares)])
    return pd.DataFrame(rows, columns=["Method", "Error of the fitted signal", "In the patch"])
