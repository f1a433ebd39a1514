"""The 3SCO paper (Xu et al. 2010): 128 electrodes, fixed cortical sources, one sample."""

import numpy as np
import pandas as pd

from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, PUBLISHED, head, is_exact, mean, percent

METHODS = (*PUBLISHED, "lasso", "focuss", "loreta", "MN")
# Tables 5 and 6, without noise and at 20 dB: mm, energy error in per cent, EMD of pairs.
PAPER = {
    "three_sco": [(0.0, 0, 0.02), (7.8, 11, 0.17)],
    "lasso": [(0.9, 22, 0.07), (16.9, 61, 0.31)],
    "focuss": [(2.3, 9, 0.04), (19.7, 66, 1.01)],
    "loreta": [(19.0, 88, 0.62), (26.5, 92, 1.45)],
    "MN": [(20.6, 89, 0.51), (29.8, 96, 1.86)],
}
# Tables 1 to 4: each value, and whether the paper recovered the sources. Its lambda has no unit,
# so alpha is taken as lambda over the paper's default.
SWEEPS = {
    "n_particles": ([60, 90, 120, 150, 210, 270, 300, 360], "120, 210 to 360"),
    "activation": ([0.5, 0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95], "0.65 to 0.9"),
    "noise_factor": ([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8], "0.1 to 0.4"),
    "alpha": ([1, 5, 10, 20, 60, 100, 140, 160, 180, 200, "bic"], "1 to 160"),
}


def tables(runs):
    coarse = head(128, "ico3", True)
    yield "one_source", one_source(coarse, runs)
    yield "several_sources", several_sources(coarse, runs)
    yield "fine_grid_and_noise", fine_grid_and_noise(coarse, head(128, "ico4", True), runs)
    yield "3sco_parameters", parameters(coarse)


def _paper(method, noisy, column):
    return f" ({PAPER[method][noisy][column]})" if method in PAPER else ""


def _trials(model, method, count, snr, n_runs, **options):
    for seed in range(n_runs):
        truth = model.sources(count, seed, **options)
        yield truth, model.solve(method, model.record(truth, seed, snr=snr))


def one_source(model, runs):
    """Table 5."""
    rows = []
    for method in METHODS:
        row = {"Method": method}
        for noisy, (label, snr) in enumerate({"No noise": NO_NOISE, "20 dB": 20}.items()):
            trials = list(_trials(model, method, 1, snr, runs(100)))
            error, energy, _ = np.hstack([model.scores(*trial) for trial in trials])
            if not noisy:
                row["No noise: exact"] = percent([is_exact(*trial) for trial in trials])
            row[f"{label}: mm"] = mean(error) + _paper(method, noisy, 0)
            row[f"{label}: energy, %"] = mean(100 * energy, 0) + _paper(method, noisy, 1)
        rows.append(row)
    return pd.DataFrame(rows)


def several_sources(model, runs):
    """Table 6 and figures 2 to 4: earth mover's distances, and how much lies near a patch."""
    rows, occipital = [], [-0.02, -0.075, 0.04]
    patch = model.ball(occipital, 30)
    for method in METHODS:

        def emd(*setting, method=method, **options):
            return mean(
                [model.emd(*trial) for trial in _trials(model, method, *setting, **options)]
            )

        row = {
            "Method": method,
            "2, no noise": emd(2, NO_NOISE, runs(30), amplitudes=(0, 10)) + _paper(method, 0, 2),
            "2, 20 dB": emd(2, 20, runs(30), amplitudes=(0, 10)) + _paper(method, 1, 2),
            "3, no noise": emd(3, NO_NOISE, runs(10)),
            "3, 20 dB": emd(3, 20, runs(60)),
            "4, no noise": emd(4, NO_NOISE, runs(10)),
        }
        shares = []
        for seed in range(runs(3)):
            moments = np.random.default_rng(seed).uniform(0, 10e-9, len(patch))
            truth = simulate_sources(model.forward, patch, amplitude=moments)
            estimate = model.solve(method, model.record(truth, seed, snr=NO_NOISE))
            shares.append(model.share_within(estimate, occipital, 30))
        rows.append(row | {"In the patch": percent(shares)})
    return pd.DataFrame(rows)


def fine_grid_and_noise(coarse, fine, runs):
    """Beyond the paper: four times as many locations, and no source at all."""
    rows, silence = [], coarse.sources(0, 0)
    for method in PUBLISHED:
        errors = [fine.scores(*trial)[0] for trial in _trials(fine, method, 1, 20, runs(40))]
        noises = (coarse.record(silence, seed, noise_std=1e-6) for seed in range(runs(100)))
        alarms = [coarse.solve(method, noise).data.size > 0 for noise in noises]
        rows.append([method, mean(errors), percent(alarms)])
    return pd.DataFrame(rows, columns=["Method", "5,124 locations, 20 dB: mm", "False alarms"])


def parameters(model):
    """Tables 1 to 4: one set of three sources without noise, one parameter varied."""
    rng = np.random.default_rng(0)
    truth = simulate_sources(model.forward, 3, amplitude=[4.3e-9, 5.6e-9, 7.3e-9], rng=rng)
    recording, rows = model.record(truth, 0, snr=NO_NOISE), []
    for name, (values, paper) in SWEEPS.items():
        failed = [
            str(value)
            for value in values
            if not is_exact(truth, model.solve("three_sco", recording, **{name: value}))
        ]
        rows.append([name, ", ".join(map(str, values)), ", ".join(failed) or "none", paper])
    return pd.DataFrame(
        rows, columns=["Option", "Tried", "Ours fails for", "The paper's works for"]
    )
