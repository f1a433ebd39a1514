"""Compiled code in the package's cache."""

import importlib
import subprocess
import sys

MODULE = """
from mne_sparse._utils.compiled import cached_njit

@cached_njit("Compiling.")
def doubled(x):
    return 2 * x
"""


def test_one_process_compiles_and_a_damaged_cache_is_built_again(tmp_path, monkeypatch):
    (tmp_path / "doubling.py").write_text(MODULE)
    monkeypatch.setenv("MNE_SPARSE_CACHE", str(cache := tmp_path / "cache"))
    code = (
        f"import sys; sys.path.append({str(tmp_path)!r}); import doubling as d; print(d.doubled(2))"
    )
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    workers = [subprocess.Popen([sys.executable, "-c", code], **pipes) for _ in range(2)]
    said = "".join(worker.communicate()[0] for worker in workers)
    assert said.count("Compiling.") == 1 and said.split().count("4") == 2
    assert [path.is_relative_to(cache) for path in tmp_path.rglob("*.nbi")] == [True]

    monkeypatch.syspath_prepend(tmp_path)
    (index,) = cache.rglob("*.nbi")
    index.write_bytes(b"")
    machine_code = importlib.import_module("doubling").doubled.specialised(3)
    assert machine_code(3) == 6 and index.stat().st_size
    assert machine_code.stats.cache_hits and not machine_code.stats.cache_misses
