"""The template against five-tissue heads that its correction has not seen.

    python benchmarks/real_heads.py [one erp ch19 digitised tilted group names] [-n 4]

This is ``heads.py`` of a folder ``shared/arena`` beside the repository, which explains the scores.
The correction is derived from half of its heads and tried on the others, and then the reverse.
"names" says how often the labels of the first row hold the one source of "one".
"""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd

import mne_sparse
from mne_sparse._head import caps, fsaverage, registration
from mne_sparse._result.names import label_ranks

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
sys.path[:0] = map(str, [SHARED / "arena", SHARED / "data", ROOT / "tools"])

import derive_correction  # noqa: E402
import heads  # noqa: E402


def leave_out(folder):
    """Make ``heads.cases`` pair each head with a correction from other heads, kept in a folder."""
    paths, all_cases = sorted(heads.FOLDER.glob("s*.npz")), heads.cases
    for half in range(2):
        if not (own := folder / str(half)).exists():
            own.mkdir(parents=True)
            for path in paths[half::2]:
                (own / path.name).symlink_to(path)
        kept = own / "correction.npz"
        if not kept.exists() or np.load(kept).files != np.load(fsaverage.CORRECTION_FILE).files:
            derive_correction.save(derive_correction.derive(paths[1 - half :: 2]), kept)

    def cases(name, n):
        for half in range(2):
            heads.FOLDER, heads.FIRST_SEED = folder / str(half), 1000 * half
            fsaverage.CORRECTION_FILE = heads.FOLDER / "correction.npz"
            caps.template_sites.cache_clear()
            registration.register_standard_cap.cache_clear()
            yield from all_cases(name, max(n // 2, 1) if name == "group" else n)

    heads.cases = cases


def score_names(n):
    rows = []
    for epochs, (truth,) in heads.cases("one", n):
        fit = mne_sparse.fit_sources(epochs, tmin=0)
        result, name = fit._result, fit.to_data_frame()["name"][0]
        distances = np.linalg.norm(result.anatomy.mni - truth, axis=1)
        true = np.where(result.anatomy.lobe_index >= 0, distances, np.inf).argmin()
        found, row = result.sources[0].location, {}
        ranks = zip(("zone", "group", "lobe", "lobes"), label_ranks(result.anatomy), strict=True)
        for rank, labels in ranks:
            row[f"same {rank}"] = any(own[true] and own[found] for own in labels.values())
            row[f"named by {rank}"] = name in labels
            if name in labels:
                row["name is right"] = row[f"right if named by {rank}"] = labels[name][true]
        rows.append(row)
    return pd.DataFrame(rows).astype(float).mean().to_dict()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(heads.SCENARIOS))
    parser.add_argument("-n", type=int, default=4, help="cases a head")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the corrections for a rerun")
    args = parser.parse_args()
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        leave_out(args.keep or Path(folder))
        for name in args.scenarios:
            scores = score_names(args.n) if name == "names" else heads.score(name, n=args.n)
            print(
                f"{name}: " + "; ".join(f"{key} {x:.2f}" for key, x in scores.items()), flush=True
            )


if __name__ == "__main__":
    main()
