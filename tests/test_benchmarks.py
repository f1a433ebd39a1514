"""The stored results: one method can be run again, and the tables follow from the seeds."""

import importlib.util
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "benchmarks"))
from simulated.stored import merged  # noqa: E402


@pytest.fixture(scope="module")
def benchmark():
    """benchmarks/arena.py, under a name that the shared arena does not have."""
    spec = importlib.util.spec_from_file_location("our_arena", ROOT / "benchmarks" / "arena.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_a_rerun_changes_its_own_scores_and_no_others(benchmark, tmp_path):
    for path in (ROOT / "doc" / "results").glob("arena*.csv"):
        shutil.copy(path, tmp_path)
    before = {name: pd.read_csv(tmp_path / f"{name}.csv", index_col=0) for name in benchmark.TABLES}
    runs = pd.DataFrame({"method": "robust_l0", "seed": range(1000, 1024), "sync": 99.0})

    benchmark.update_tables(merged(runs, tmp_path, "arena", ["method", "seed"]), tmp_path)

    for name, old in before.items():
        new = pd.read_csv(tmp_path / f"{name}.csv", index_col=0)
        if "robust_l0" in old.index:
            changed = ["sync", "× oracle"]
            mean = new.sync["robust_l0"]  # The first table has 26 more seeds.
            assert 47 < mean < 99 if name == "arena" else mean == 99
            assert new["× oracle"]["robust_l0"] > old["× oracle"]["robust_l0"]
            new.loc["robust_l0", changed] = old.loc["robust_l0", changed]
        assert_frame_equal(new, old)
