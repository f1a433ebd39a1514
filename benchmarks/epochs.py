"""Whole epochs: many sources that come and go, in real EEG noise.

    python benchmarks/epochs.py

Prints the mean earth mover's distance in mm over 48 ms steps, or the per cent of false alarms.
eLORETA is cut at the best of three shares of each step's peak, with and without the normals.
--write merges the scores into DIR/epochs_seeds.csv, so --peer-seeds 0 keeps those of eLORETA.
"""

import numpy as np
import pandas as pd
from simulated import trials
from simulated.cases import make_parser, show, start
from simulated.stored import against_peer, merged

import mne_sparse

CUTS = (0.45, 0.6, 0.7)


def scores(case, with_peer):
    fit = mne_sparse.fit_sources(case.epochs, case.forward, tmin=0)
    row = {"robust_l0": trials.score(case, *trials.in_steps(fit.stc, case.forward))}
    if case.patches:
        table, middles = fit.to_data_frame(), [points.mean(0) for points in case.patches]
        gaps = np.linalg.norm(table[["x_m", "y_m", "z_m"]].to_numpy()[:, None] - middles, axis=2)
        row |= {"sources": len(table), "inside": np.sum(1e3 * gaps.min(1) <= table.radius_mm)}
        for loose in (1.0, 0.2) if with_peer else ():
            stc = trials.eloreta(case.epochs, case.forward, loose)
            for cut in CUTS:
                estimate = trials.in_steps(stc, case.forward, cut)
                row[f"eloreta:{cut}:{loose}"] = trials.score(case, *estimate)
    return row


def main():
    parser = make_parser(__doc__, n_seeds=20)
    parser.add_argument("--peer-seeds", type=int, default=3, help="of them, for eLORETA")
    names = list(trials.SCENARIOS)
    parser.add_argument("-s", "--scenarios", nargs="+", default=names, choices=names)
    args = start(parser)
    runs = pd.DataFrame(
        {"scenario": name, "seed": seed}
        | scores(trials.make_case(name, seed, args.world), i < args.peer_seeds)
        for name in args.scenarios
        for i, seed in enumerate(args.seeds)
    )
    runs = merged(runs, args.write, "epochs", ["scenario", "seed"])
    show("epochs", against_peer(runs, "robust_l0", "eLORETA", apart=["person"]), args.write)


if __name__ == "__main__":
    main()
