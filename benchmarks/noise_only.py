"""False alarms where there are no trials to test against.

    python benchmarks/noise_only.py

Averages of real EEG noise, and MEG noise drawn from a real covariance.
"""

import mne
import numpy as np
import pandas as pd
from scipy import signal
from simulated import trials
from simulated.cases import make_parser, show, start
from simulated.heads import recordings

import mne_sparse


def eeg(args):
    for seed in args.seeds:
        case = trials.make_case(("quiet", "quiet30")[seed % 2], seed, args.world)
        covariances = {"baseline": None, "covariance": mne.compute_covariance(case.epochs, tmax=0)}
        for origin, cov in covariances.items():
            for name, window in [("whole epoch", (0, None)), ("80 ms", (0.2, 0.28))]:
                yield f"EEG, {origin}, {name}", (case.epochs.average(), case.forward, cov), window


def meg(args, load):
    evoked, forward, cov = load.sample_case("Right visual", "meg")
    std, rng = np.sqrt(cov.data.diagonal()), np.random.default_rng(args.first_seed)
    values, vectors = np.linalg.eigh(cov.data / np.outer(std, std))
    white = rng.standard_normal((len(std), 100 * (args.n_seeds + 2)))
    white = signal.sosfiltfilt(signal.butter(4, 40, fs=250, output="sos"), white)
    info = evoked.copy().resample(250).info
    info = mne.Info(dict(info, projs=[]))
    plain = mne.io.RawArray(std[:, None] * vectors * np.maximum(values, 0) ** 0.5 @ white / 6, info)
    filtered = mne.preprocessing.maxwell_filter(plain, origin=(0, 0, 0.04))
    for name, raw in [("MEG", plain), ("MEG after MaxFilter", filtered)]:
        for data in np.hsplit(raw.get_data(), args.n_seeds + 2)[1:-1]:
            average = mne.EvokedArray(data, raw.info, -0.2, nave=36, baseline=(None, 0))
            yield f"{name}, baseline, 80 ms", (average, forward), (0.06, 0.14)


def main():
    args = start(make_parser(__doc__, n_seeds=20))
    rows, load = [], recordings()
    for name, inputs, (tmin, tmax) in [*eeg(args), *(meg(args, load) if load else ())]:
        fit = mne_sparse.fit_sources(*inputs, tmin=tmin, tmax=tmax)
        sure = fit.to_data_frame().confidence >= 0.7
        rows.append(
            (name, *100 * np.array([len(sure) > 0, sure.any(), bool(fit.outlier_channels)]))
        )
    columns = ["data and noise", "any row, %", "a sure row, %", "a channel accused, %"]
    table = pd.DataFrame(rows, columns=columns)
    show("noise_only", table.groupby("data and noise").mean().round().reset_index(), args.write)


if __name__ == "__main__":
    main()
