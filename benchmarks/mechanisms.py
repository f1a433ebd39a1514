"""What each mechanism of the default method is worth: the scores with it switched off.

python benchmarks/mechanisms.py
"""

import numpy as np
import pandas as pd
from simulated import cases, trials
from simulated.switches import SWITCHES, switched_off

import mne_sparse


def scores(windows, epochs):
    row = {}
    for name, own in windows.items():
        stcs = [mne_sparse.robust_l0(c.evoked, c.forward, c.noise_cov) for c in own]
        pairs = zip(own, stcs, strict=True)
        row[name] = np.mean([cases.score(c, *cases.points_of(s, c.forward)) for c, s in pairs])
    for name, own in epochs.items():
        pairs = [(c, mne_sparse.robust_l0(c.epochs, c.forward, tmin=0)) for c in own]
        row[name] = np.mean([trials.score(c, *trials.in_steps(s, c.forward)) for c, s in pairs])
    return row


def main():
    parser = cases.make_parser(__doc__, n_seeds=10)
    parser.add_argument("-m", "--mechanisms", nargs="+", default=list(SWITCHES), choices=SWITCHES)
    args = cases.start(parser)
    windows = {
        name: [cases.make_case(cases.SCENARIOS[name], seed, args.world) for seed in args.seeds]
        for name in ("sync", "weak", "bad")
    }
    epochs = {
        name: [trials.make_case(name, seed, args.world) for seed in args.seeds]
        for name in ("cascade30", "broad", "quiet")
    }
    rows = {"nothing": scores(windows, epochs)}
    for name in args.mechanisms:
        with switched_off(name):
            rows[name] = scores(windows, epochs)
    table = pd.DataFrame(rows).T.round(1).reset_index(names="switched off")
    cases.show("mechanisms", table, args.write)


if __name__ == "__main__":
    main()
