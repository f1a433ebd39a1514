"""One patch of cortex: is its size found, and does that help?

    python benchmarks/extent.py

The peers' columns are their best over several settings, chosen on the truth.
"""

import numpy as np
import pandas as pd
from simulated.cases import Scenario, make_case, make_parser, points_of, score, show, start
from simulated.peers import contestant, ours

import mne_sparse

OTHERS = {
    "points only": [ours("robust_l0", extent=False)],
    "irMxNE": [contestant(f"irmxne:{alpha}") for alpha in (30, 45)],
    "sLORETA": [contestant(f"sloreta:{per_cent}") for per_cent in (80, 90, 95)],
}


def measure(cases, others):
    """Return a row of the table, and the size of each run's best source."""
    fits = [mne_sparse.fit_sources(c.evoked, c.forward, c.noise_cov) for c in cases]
    tables = [fit.to_data_frame() for fit in fits]
    sizes = pd.Series([np.nan if table.empty else table.extent_mm[0] for table in tables])
    row = {
        "default": np.mean(
            [score(c, *points_of(f.stc, c.forward)) for c, f in zip(cases, fits, strict=True)]
        )
    }
    for name, settings in others.items():
        row[name] = min(np.mean([score(c, *solve(c)) for c in cases]) for solve in settings)
    row["one source, %"] = 100 * np.mean([len(table) == 1 for table in tables])
    row["called a point, %"] = 100 * (sizes == 0).mean()
    row["above 10 mm, %"] = 100 * (sizes > 10).mean()
    row["NaN, %"] = 100 * sizes.isna().mean()
    row["median size, mm"] = sizes.median()
    return row, sizes


def main():
    parser = make_parser(__doc__)
    parser.add_argument("--no-peers", action="store_true", help="they take most of the time")
    args = start(parser)
    others = dict(list(OTHERS.items())[: 1 if args.no_peers else None])
    rows, ranks = [], []
    for snr_db in (20, 5):
        pairs = []
        for radius in (0, 10, 20, 30):
            scenario = Scenario(1, snr_db=snr_db, patch_mm=radius)
            row, sizes = measure(
                [make_case(scenario, seed, args.world) for seed in args.seeds], others
            )
            rows.append({"dB": snr_db, "radius, mm": radius} | row)
            pairs.append(pd.DataFrame({"true": radius, "found": sizes}))
        pairs = pd.concat(pairs)
        ranks.append([snr_db, *(p.corr("spearman").iloc[0, 1] for p in (pairs, pairs.fillna(0)))])
    show("extent", pd.DataFrame(rows).round(1), args.write)
    columns = ["dB", "rank correlation, NaN left out", "NaN counted as 0"]
    show("extent_rank", pd.DataFrame(ranks, columns=columns).round(2), args.write)


if __name__ == "__main__":
    main()
