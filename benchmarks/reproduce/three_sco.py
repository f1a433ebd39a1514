"""The 3SCO paper (Xu et al. 2010): 1,284 fixed sources, 128 electrodes, a skull of 1/80."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mne_sparse
from mne_sparse.simulation import simulate_sources

from .bench import NO_NOISE, POINT_METHODS, SEARCH, head, is_exact, mean, percent, with_variants

PUBLISHED = "three_sco, published"
METHODS = with_variants("three_sco", "lasso", "focuss", "loreta", "MN")
# Tables 5 and 6, without noise and at 20 dB: mm, energy error in per cent, EMD of pairs.
PAPER = {
    PUBLISHED: [(0.0, 0, 0.02), (7.8, 11, 0.17)],
    "lasso": [(0.9, 22, 0.07), (16.9, 61, 0.31)],
    "focuss": [(2.3, 9, 0.04), (19.7, 66, 1.01)],
    "loreta": [(19.0, 88, 0.62), (26.5, 92, 1.45)],
    "MN": [(20.6, 89, 0.51), (29.8, 96, 1.86)],
}
# Figure 2: positions in the paper's frame (mm), strengths, and the generations that it took.
CONFIGURATIONS = [
    ([[-47, -18, 28.1], [17.2, -62, -1]], [4.6, 5.7], 53),
    ([[-27.7, -1, 55], [-23, 16.2, -18], [-12, 2.1, 64]], [4.3, 5.6, 7.3], 23),
    (
        [[-31.8, -9, -8], [-8.8, -40, 41], [20, -52.3, 16], [56.1, -64, 11]],
        [3.9, 2.6, 6.7, 3.4],
        67,
    ),
]
# From tables 1 to 4: values, and whether the paper recovered the three sources with them.
SWEEPS = {
    "n_particles": {60: False, 150: False, 360: True},
    "activation": {0.6: False, 0.9: True, 0.95: False},
    "noise_factor": {0.3: True, 0.6: False},
    "penalty": {0.01: True, 0.1: True, 0.6: True, 1.6: True, 2.0: False},
}


def tables(runs):
    model = head(128, "ico3", 80, True)
    table, figure = one_source(model, runs)
    yield "one_source", table
    yield "3sco_error_maps", figure
    yield "several_sources", several_sources(model, runs)
    yield "3sco_convergence", convergence(model, runs(3))
    yield "3sco_parameters", parameters(model)
    yield "fine_grid_and_noise", fine_grid_and_noise(model, head(128, "ico4", 80, True), runs)


def _paper(method, noisy, column):
    return f" ({PAPER[method][noisy][column]})" if method in PAPER else ""


def _trials(model, method, count, snr, n_runs, **options):
    for seed in range(n_runs):
        truth = model.sources(count, seed, **options)
        yield truth, model.solve(method, model.record(truth, seed, snr=snr))


def one_source(model, runs):
    """Table 5 and figure 6. The published swarm is slow, and gets the first few positions only."""
    rows, figure = [], Figure((11, 3.9), layout="constrained")
    axes = figure.subplots(2, len(METHODS), sharex=True, sharey=True)
    for method, column in zip(METHODS, axes.T, strict=True):
        n_runs = runs(16 if method == PUBLISHED else 80)
        row = {"Method": method, "Runs": n_runs}
        for noisy, (label, snr) in enumerate({"No noise": NO_NOISE, "20 dB": 20}.items()):
            trials = list(_trials(model, method, 1, snr, n_runs))
            error, energy, _ = np.hstack([model.scores(*trial) for trial in trials])
            if not noisy:
                row["No noise: exact"] = percent([is_exact(*trial) for trial in trials])
            row[f"{label}: mm"] = mean(error) + _paper(method, noisy, 0)
            row[f"{label}: energy, %"] = mean(100 * energy, 0) + _paper(method, noisy, 1)
        rows.append(row)
        x, y, _ = np.vstack([model.points(truth) for truth, _ in trials]).T
        for ax, values, top in zip(column, (error, 100 * energy), (50, 100), strict=True):
            ax.plot(*model.positions[:, :2].T, ".", color="0.88", zorder=0)
            ax.scatter(x, y, 22, values, cmap="viridis", vmin=0, vmax=top)
            ax.set_aspect("equal")
            ax.set_axis_off()
        column[0].set_title(method, fontsize=9)
    for line, label in zip(axes, ("Position error (mm)", "Energy error (%)"), strict=True):
        figure.colorbar(line[0].collections[0], ax=line, label=label, extend="max", pad=0.01)
    return pd.DataFrame(rows), figure


def several_sources(model, runs):
    """Table 6 and figures 3 and 4: earth mover's distances, and how much lies near a patch."""
    rows, occipital = [], [-0.02, -0.075, 0.04]
    patch = model.ball(occipital, 30)
    for method in METHODS:
        n_runs = runs(6 if method == PUBLISHED else 30)

        def emd(*setting, method=method, n_runs=n_runs, **options):
            trials = _trials(model, method, *setting, n_runs, **options)
            return mean([model.emd(*trial) for trial in trials])

        row = {
            "Method": method,
            "Runs": n_runs,
            "2, no noise": emd(2, NO_NOISE, amplitudes=(0, 10)) + _paper(method, 0, 2),
            "2, 20 dB": emd(2, 20, amplitudes=(0, 10)) + _paper(method, 1, 2),
            "3, 20 dB": emd(3, 20),
        }
        shares = []
        for seed in range(runs(2)):
            moments = np.random.default_rng(seed).uniform(0, 10e-9, len(patch))
            truth = simulate_sources(model.forward, patch, amplitude=moments)
            estimate = model.solve(method, model.record(truth, seed, snr=NO_NOISE))
            shares.append(model.share_within(estimate, occipital, 30))
        rows.append(row | {"In the patch": percent(shares)})
    return pd.DataFrame(rows)


def _configuration(model, points, strengths):
    placed = [model.place(point) for point in points]
    truth = simulate_sources(model.forward, placed, amplitude=1e-9 * np.array(strengths))
    return truth, model.record(truth, 0, snr=NO_NOISE)


def _fit(model, recording, variant, **options):
    options |= dict(method="three_sco", variant=variant, verbose="error")
    return mne_sparse.fit_sources(recording.evoked, model.forward, recording.noise_cov, **options)


def convergence(model, n_runs):
    """Figure 2: the paper's configurations, with several seeds of the swarm."""
    rows = []
    for points, strengths, generations in CONFIGURATIONS:
        truth, recording = _configuration(model, points, strengths)
        for method in with_variants("three_sco", "lasso", "focuss"):
            name, _, variant = method.partition(", ")
            steps = "–"
            if name == "three_sco":
                fits = [_fit(model, recording, variant, rng=seed) for seed in range(n_runs)]
                found = [fit.stc for fit in fits]
                steps = ", ".join(str(fit.settings["chosen"]["n_iter"]) for fit in fits)
            else:
                found = [model.solve(method, recording)]
            exact = f"{sum(is_exact(truth, x) for x in found)} of {len(found)}"
            steps += f" ({generations})" * (method == PUBLISHED)
            rows.append(
                [len(points), method, exact, mean([model.emd(truth, x) for x in found]), steps]
            )
    return pd.DataFrame(rows, columns=["Sources", "Method", "Exact", "EMD", "Generations"])


def parameters(model):
    """Tables 1 to 4 and figure 5: the three sources, with one parameter varied."""
    truth, recording = _configuration(model, *CONFIGURATIONS[1][:2])
    rows, size = [], len(recording.evoked.data) - 1
    for name, values in SWEEPS.items():
        for value, paper in values.items():
            fit = _fit(model, recording, "published", **{name: value})
            count = len(fit.stc.data)
            left = np.sum(fit.residual.data**2) / np.sum(recording.evoked.data**2)
            bic = size * np.log(left) + count * np.log(size)
            # The refined penalty is a multiple of its default, as the paper's is of 0.01.
            option = {"alpha": value / 0.01} if name == "penalty" else {name: value}
            refined = _fit(model, recording, "refined", **option).stc
            verdicts = paper, is_exact(truth, fit.stc), is_exact(truth, refined)
            words = ["yes" if x else "no" for x in verdicts]
            rows.append(
                [name, f"{value:g}", *words, f"{model.emd(truth, fit.stc):.1f}", count, round(bic)]
            )
    columns = ["Option", "Value", "Exact: paper", "Exact: published", "Exact: refined"]
    return pd.DataFrame(rows, columns=[*columns, "Published: EMD", "Sources", "BIC"])


def fine_grid_and_noise(coarse, fine, runs):
    """Beyond the paper: four times as many locations, and no source at all."""
    rows, silence = [], coarse.sources(0, 0)
    for method in (*(f"{name}, refined" for name in POINT_METHODS), SEARCH):
        errors = [fine.scores(*trial)[0] for trial in _trials(fine, method, 1, 20, runs(15))]
        noises = (coarse.record(silence, seed, noise_std=1e-6) for seed in range(runs(60)))
        alarms = [coarse.solve(method, noise).data.size > 0 for noise in noises]
        rows.append([method, mean(errors), percent(alarms)])
    return pd.DataFrame(rows, columns=["Method", "5,124 locations, 20 dB: mm", "False alarms"])
