"""What each mechanism of the default method is worth: the scores with it switched off.

    python benchmarks/mechanisms.py

Every row has the same cases and eight chains. The scores are earth mover's distances in mm, but
for "sure and wrong": the sure rows a fit of an average that lie over 30 mm from every source.
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from simulated import cases, trials
from simulated.switches import SWITCHES, switched_off

import mne_sparse


def wrong_rows(case):
    table = mne_sparse.fit_sources(case.epochs.average(), case.forward, tmin=0).to_data_frame()
    sure = table.query("confidence >= 0.7")[["x_m", "y_m", "z_m"]].to_numpy(float)
    return np.sum(cdist(sure, np.vstack(case.patches)).min(1) > 0.03)


def scores(windows, epochs):
    row = {}
    for name, own in windows.items():
        stcs = [mne_sparse.robust_l0(c.evoked, c.forward, c.noise_cov) for c in own]
        pairs = zip(own, stcs, strict=True)
        row[name] = np.mean([cases.score(c, *cases.points_of(s, c.forward)) for c, s in pairs])
    for name, own in epochs.items():
        pairs = [(c, mne_sparse.robust_l0(c.epochs, c.forward, tmin=0)) for c in own]
        row[name] = np.mean([trials.score(c, *trials.in_steps(s, c.forward)) for c, s in pairs])
    return row | {"sure and wrong": np.mean([wrong_rows(case) for case in epochs["cascade30"]])}


def main():
    parser = cases.make_parser(__doc__, n_seeds=20)
    parser.add_argument("-m", "--mechanisms", nargs="+", default=list(SWITCHES), choices=SWITCHES)
    args = cases.start(parser)
    windows = {
        name: [cases.make_case(cases.SCENARIOS[name], seed, args.world) for seed in args.seeds]
        for name in ("sync", "bad")
    }
    epochs = {
        name: [trials.make_case(name, seed, args.world) for seed in args.seeds]
        for name in ("cascade30", "broad", "person")
    }
    rows = {}
    for name in ["nothing", *args.mechanisms]:
        with switched_off(name, most_chains=8):
            rows[name] = scores(windows, epochs)
    table = pd.DataFrame(rows).T.round(1).reset_index(names="switched off")
    cases.show("mechanisms", table, args.write)


if __name__ == "__main__":
    main()
