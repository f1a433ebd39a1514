"""Accuracy of every method on simulated EEG, with a wrong head model.

    python benchmarks/arena.py                                # the manual's first table
    python benchmarks/arena.py -m robust_l0 lpiss:0.5 -s two bad -n 20
    python benchmarks/arena.py -m robust_l0 mine.py:solve     # enter a solver of your own
    python benchmarks/arena.py -m sesame:1 -s sync -n 24      # needs pip install sesameeg

Prints the mean earth mover's distance in mm, or for the scenarios without a source the per cent
of runs that report one. The last column is the geometric mean of the ratios to the oracle.
--write merges the scores into DIR/arena_seeds.csv, and brings the manual's tables up to date.
"""

import numpy as np
import pandas as pd
from simulated.cases import FIRST_SEED, SCENARIOS, make_case, make_parser, score, show, start
from simulated.heads import World
from simulated.peers import contestant
from simulated.stored import merged

OURS = "robust_l0 three_sco lpiss smoothed_l0 lapps zone_sbl focuss lasso loreta".split()
PEERS = "trap gamma:0.5 gamma:1 irmxne:30".split()
FOUR, IRMXNE = ["two", "sync", "bad", "weak"], ["irmxne:30", "irmxne:45", "irmxne:60"]
# The manual's tables: their methods beside the oracle, and each scenario's number of seeds.
TABLES = {
    "arena": (OURS + PEERS, dict.fromkeys(SCENARIOS, 50)),
    "arena_template": (
        ["robust_l0-normals", "trap", "gamma:0.5", *IRMXNE],
        dict.fromkeys(FOUR, 50),
    ),
    "arena_normals": (
        ["robust_l0", *(f"{peer}+normals" for peer in ("gamma:0.5", *IRMXNE, "eloreta:90"))],
        dict.fromkeys(FOUR, 12),
    ),
    "arena_sesame": (
        "robust_l0-normals robust_l0 sesame:1".split(),
        {"two": 12, "sync": 24},
    ),
}


def means(runs, methods, seeds):
    """Return each method's mean in each scenario, or NaN where it lacks one of these seeds."""
    scores = runs.set_index(["method", "seed"]).reindex(columns=list(seeds))
    table = pd.DataFrame(np.nan, ["oracle", *methods], list(seeds))
    for method in table.index:
        for name, own in seeds.items():
            wanted = scores[name].reindex(pd.MultiIndex.from_product([[method], own]))
            table.loc[method, name] = wanted.mean(skipna=False)
    with_sources = table[[name for name in seeds if SCENARIOS[name].n_sources]]
    ratios = np.log(with_sources / with_sources.loc["oracle"]).mean(axis=1, skipna=False)
    return table.round(1).assign(**{"× oracle": np.exp(ratios).round(2)})


def update_tables(runs, folder):
    """Rewrite the manual's tables. A mean whose seeds are not all stored stays as it is."""
    for name, (methods, counts) in TABLES.items():
        seeds = {scenario: range(FIRST_SEED, FIRST_SEED + n) for scenario, n in counts.items()}
        table, path = means(runs, methods, seeds), folder / f"{name}.csv"
        if path.exists():
            old = pd.read_csv(path, index_col=0)
            table = table.reindex(columns=old.columns.union(table.columns, sort=False)).fillna(old)
        if table.drop("oracle").notna().any(axis=None):
            table.to_csv(path, index_label="method")


def main():
    parser = make_parser(__doc__)
    parser.add_argument("-m", "--methods", nargs="+", default=OURS + PEERS)
    parser.add_argument("-s", "--scenarios", nargs="+", default=list(SCENARIOS), choices=SCENARIOS)
    args = start(parser)
    if args.write and args.world != World() and (args.write / "arena_seeds.csv").exists():
        parser.error("--cap and --skull give scores that do not mix with the stored ones")
    cases = {
        s: [make_case(SCENARIOS[s], seed, args.world) for seed in args.seeds]
        for s in args.scenarios
    }
    methods, runs = [method for method in args.methods if method != "oracle"], []
    for method in ["oracle", *methods]:
        solve = contestant(method)
        own = pd.DataFrame({s: [score(c, *solve(c)) for c in cases[s]] for s in cases}, args.seeds)
        print(f"{method:18}", *own.mean().round(2), flush=True)
        runs.append(own.reset_index(names="seed").assign(method=method))
        stored = merged(runs[-1], args.write, "arena", ["method", "seed"])
    table = means(pd.concat(runs), methods, dict.fromkeys(cases, args.seeds))
    show("arena", table.reset_index(names="method"), None)
    if args.write:
        update_tables(stored, args.write)


if __name__ == "__main__":
    main()
