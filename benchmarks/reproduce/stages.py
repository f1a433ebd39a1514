"""What each stage of the refined methods adds, when the head model is wrong."""

import importlib
import sys

import numpy as np
import pandas as pd

from .bench import EMPTY_MM, POINT_METHODS, SEARCH, SHARED, function_of, mean

SCENARIOS = ("two", "four", "instant")


def tables(runs):
    if not (SHARED / "arena" / "arena.py").is_file():
        print("The other head is missing, and skipped.")
        return
    sys.path.insert(0, str(SHARED / "arena"))
    arena = importlib.import_module("arena")
    cases = [arena.make_case(name, seed) for seed in range(runs(8)) for name in SCENARIOS]

    def run(label, cases):
        function, own = function_of(label)
        found = [function(x.evoked, x.forward, x.noise_cov, **own) for x in cases]
        pairs = zip(cases, found, strict=True)
        scores = [
            arena.score(x, *arena.points(stc, x.forward)) if len(stc.data) else EMPTY_MM
            for x, stc in pairs
        ]
        return np.array(scores), [np.concatenate(stc.vertices).tolist() for stc in found]

    alone, supports = run(SEARCH, cases)
    rows = [[SEARCH, len(cases), mean(alone), "–", "–"]]
    for name in POINT_METHODS:
        stages = [(f"{name}, refined", cases)]
        if name != "three_sco":  # The published swarm is too slow on 5,124 free sources.
            stages.append((f"{name}, published", cases[: 3 * runs(3)]))
        for label, some in stages:
            scores, found = run(label, some)
            gaps = scores - alone[: len(some)]
            gap = f"{gaps.mean():+.1f} ± {gaps.std(ddof=1) / np.sqrt(len(gaps)):.1f}"
            same = sum(a == b for a, b in zip(found, supports, strict=False))
            rows.append([label, len(some), mean(scores), gap, same])
    columns = ["Method", "Runs", "EMD", "Less the search's, ± standard error", "Same sources"]
    yield "stages", pd.DataFrame(rows, columns=columns)
