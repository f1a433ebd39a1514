"""The wait that a user feels, beside that of the first release. speed.py runs this.

Every time is the wall time of a new process, the best of the repeats, with the two versions taking
turns. Both are byte-compiled, as pip leaves them. The file is a simulated 64-channel average with
two sources and a digitised cap.
"""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from cohort import COMMAND, FLAGS, ONE_THREAD, WINDOW, write_subjects

RELEASE, ROOT = "ea38f2d", Path(__file__).resolve().parents[1]
START = "import sys, mne, mne_sparse"
FIT = f"{START}; mne_sparse.fit_sources(*mne.read_evokeds(sys.argv[1]), **{WINDOW})"
# What any program that reads, fits, tabulates and draws with these libraries must load.
FLOOR = (
    "import mne.viz.topomap, mne.epochs, mne.forward, scipy.interpolate, nibabel, pandas, h5py, "
    "matplotlib.pyplot"
)


def seconds(tree, code, *arguments):
    env = (
        os.environ | ONE_THREAD | {"PYTHONPATH": str(tree), "MNE_SPARSE_CACHE": str(tree / "cache")}
    )
    start = time.perf_counter()
    line = [sys.executable, "-c", code, *map(str, arguments)]
    subprocess.run(line, env=env, cwd=tree, check=True, capture_output=True)
    return time.perf_counter() - start


def install(folder):
    """Return folders with the first release and with this version."""
    old, new = folder / "old", folder / "new"
    old.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE, "mne_sparse"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
    shutil.copytree(ROOT / "mne_sparse", new / "mne_sparse")
    compileall.compile_dir(folder, quiet=1)
    return old, new


def compare(repeats):
    """Return a row for each job. Those that build the template are run once."""
    with tempfile.TemporaryDirectory() as scratch:
        trees, (file,) = install(Path(scratch)), write_subjects(Path(scratch), 1)
        command = (COMMAND, "fit", file, *FLAGS, "--out=out", "--overwrite")
        rows = []
        for name, job in {"fit_sources": (FIT, file), "mne-sparse fit": command}.items():
            for tree in trees:
                shutil.rmtree(tree / "cache", ignore_errors=True)
            first, *later = ([seconds(tree, *job) for tree in trees] for _ in range(1 + repeats))
            rows += [[f"{name}, empty cache", *first], [name, *map(min, zip(*later, strict=True))]]
        floor = min(seconds(trees[1], FLOOR) for _ in range(repeats))
    table = pd.DataFrame(rows, columns=["job", "first release (s)", "now (s)"])
    table.loc[len(table)] = ["importing the libraries alone", None, floor]
    table = table.astype({"first release (s)": float})
    return table.round(1).assign(ratio=(table["now (s)"] / table["first release (s)"]).round(2))
