"""Time and memory of whole calls, as ratios from one run. Nothing is kept between calls.

python benchmarks/speed.py            # add --sure for irMxNE's tuning-free mode (minutes)
"""

import time
import tracemalloc

import mne
import numpy as np
import pandas as pd
from simulated import trials
from simulated.cases import NAVE, SCENARIOS, Case, make_case, make_parser, show, start, waveform
from simulated.heads import make_head
from simulated.peers import contestant, ours

import mne_sparse
from mne_sparse._problem.reuse import forget

METHODS = "robust_l0 lpiss smoothed_l0 lapps three_sco zone_sbl irmxne:30 gamma:1".split()


def seconds(solve, case, keep=False):
    if not keep:
        forget()
    begin = time.process_time()
    solve(case)
    return time.process_time() - begin


def megabytes(solve, case):
    tracemalloc.start()
    solve(case)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def floor(case):
    """The one product that no method can do without."""
    gain = case.forward["sol"]["data"]
    return np.ones((len(gain) - 1, len(gain))) @ gain


def two_sources(args):
    solvers = {"floor": floor, "robust_l0, extent=False": ours("robust_l0", extent=False)}
    solvers |= {name: contestant(name) for name in METHODS}
    cases = [make_case(SCENARIOS["two"], seed, args.world) for seed in args.seeds]
    for solve in solvers.values():  # Imports are not the method's time.
        solve(cases[0])
    times = pd.DataFrame(
        [{n: seconds(solve, c) for n, solve in solvers.items()} for c in cases]
    ).median()
    if args.sure:
        times["irmxne, SURE"] = np.median([seconds(contestant("irmxne:0"), c) for c in cases[:3]])
    table = {
        "ms": 1e3 * times,
        "× robust_l0": times / times["robust_l0"],
        "× irmxne:30": times / times["irmxne:30"],
    }
    return (
        pd.DataFrame(table)
        .round({"ms": 1, "× robust_l0": 2, "× irmxne:30": 3})
        .reset_index(names="method")
    )


def whole_epochs(args):
    def default(case):
        return mne_sparse.fit_sources(case.epochs, case.forward, tmin=0)

    def irmxne(case):
        cov = mne.cov.regularize(mne.compute_covariance(case.epochs, tmax=0), case.epochs.info)
        contestant("irmxne:30")(Case(case.epochs.average().crop(0), case.forward, cov, *[None] * 5))

    rows = [
        {
            "robust_l0": seconds(default, case),
            "robust_l0, same head again": seconds(default, case, keep=True),
            "eLORETA": seconds(lambda c: trials.eloreta(c.epochs, c.forward), case),
            "irmxne:30": seconds(irmxne, case),
        }
        for case in (trials.make_case("cascade", seed, args.world) for seed in args.seeds)
    ]
    times = pd.DataFrame(rows).median()
    table = {"ms": (1e3 * times).round(), "× robust_l0": (times / times["robust_l0"]).round(2)}
    return pd.DataFrame(table).reset_index(names="method")


def large_case(world, n_sources, n_times):
    """Return two sources at 5 dB under 306 electrodes."""
    head, rng = make_head(world, 306, model="ico5"), np.random.default_rng(0)
    forward = head.forward
    if step := forward["nsource"] // n_sources - 1:
        vertices = [s["vertno"][: s["nuse"] // (step + 1)] for s in forward["src"]]
        stc = mne.SourceEstimate(np.ones(sum(map(len, vertices))), vertices, 0, 1)
        forward = mne.forward.restrict_forward_to_stc(forward, stc)
    waves = [np.concatenate([waveform(rng, 50) for _ in range(n_times // 50)]) for _ in range(2)]
    data = 17e-9 * head.gain[:, [1000, 11000]] @ np.array(waves)
    std = data.std() / 10 ** (5 / 20)
    evoked = mne.EvokedArray(
        data + std * rng.standard_normal(data.shape), head.info.copy(), nave=NAVE
    )
    evoked.set_eeg_reference(projection=True).apply_proj()
    cov = mne.Covariance(NAVE * std**2 * np.eye(len(data)), evoked.ch_names, [], [], 10_000)
    return Case(evoked, forward, cov, *[None] * 5)


def scaling(args):
    rows, solve = [], ours("robust_l0")
    for n_sources, n_times in ((20484, 1000), (2048, 1000), (20484, 100), (20484, 10000)):
        case = large_case(args.world, n_sources, n_times)
        rows.append(
            [
                "robust_l0",
                n_sources,
                n_times,
                min(seconds(solve, case) for _ in range(3)),
                megabytes(solve, case),
            ]
        )
    case, solve = large_case(args.world, 20484, 1000), contestant("irmxne:30")
    rows.append(["irmxne:30", 20484, 1000, seconds(solve, case), megabytes(solve, case)])
    table = pd.DataFrame(rows, columns=["method", "sources", "samples", "s", "peak MB"])
    table["× first row"] = table.s / table.s[0]
    return table.round({"s": 2, "peak MB": 0, "× first row": 2})


def main():
    parser = make_parser(__doc__, n_seeds=7)
    parser.add_argument("--sure", action="store_true")
    args = start(parser)
    show("speed", two_sources(args), args.write)
    show("speed_epochs", whole_epochs(args), args.write)
    show("scaling", scaling(args), args.write)


if __name__ == "__main__":
    main()
