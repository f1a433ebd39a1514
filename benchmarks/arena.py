"""Accuracy of every method on simulated EEG, with a wrong head model.

    python benchmarks/arena.py                                # the manual's table
    python benchmarks/arena.py -m robust_l0 lpiss:0.5 -s two bad -n 20
    python benchmarks/arena.py -m robust_l0 mine.py:solve     # enter a solver of your own

Prints the mean earth mover's distance in mm, or for the scenarios without a source the per cent
of runs that report one. The last column is the geometric mean of the ratios to the oracle.
"""

import numpy as np
import pandas as pd
from simulated.cases import SCENARIOS, make_case, make_parser, score, show, start
from simulated.peers import contestant

OURS = "robust_l0 three_sco lpiss smoothed_l0 lapps zone_sbl focuss lasso loreta".split()
PEERS = "trap gamma:0.5 gamma:1 irmxne:30".split()


def main():
    parser = make_parser(__doc__)
    parser.add_argument("-m", "--methods", nargs="+", default=OURS + PEERS)
    parser.add_argument("-s", "--scenarios", nargs="+", default=list(SCENARIOS), choices=SCENARIOS)
    parser.add_argument("--name", default="arena", help="of the files that --write makes")
    args = start(parser)
    cases = {
        s: [make_case(SCENARIOS[s], seed, args.world) for seed in args.seeds]
        for s in args.scenarios
    }
    rows, runs = {}, []
    for method in ["oracle", *args.methods]:
        solve = contestant(method)
        own = pd.DataFrame({s: [score(c, *solve(c)) for c in cases[s]] for s in cases}, args.seeds)
        runs.append(own.round(2).reset_index(names="seed").assign(method=method))
        row = own.mean()
        ratios = [row[s] / rows.get("oracle", row)[s] for s in cases if SCENARIOS[s].n_sources]
        row["× oracle"] = np.exp(np.mean(np.log(ratios)))
        rows[method] = row
        print(f"{method:14}", *row.round(2), flush=True)
    table = pd.DataFrame(rows).T.round(dict.fromkeys(cases, 1) | {"× oracle": 2})
    show(args.name, table.reset_index(names="method"), args.write)
    if args.write:
        pd.concat(runs).to_csv(args.write / f"{args.name}_seeds.csv", index=False)


if __name__ == "__main__":
    main()
