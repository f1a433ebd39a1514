"""The wait that a user feels, beside that of the first release.

python benchmarks/waiting.py [REPEATS]

Every time is the wall time of a new process, the best of the repeats, with the two versions taking
turns. The file is a simulated 64-channel average with two sources. Run it on an idle machine.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mne
from cohort import WINDOW, write_subjects

RELEASE, ROOT = "ea38f2d", Path(__file__).resolve().parents[1]
COMMAND = "import sys; from mne_sparse._cli import main; sys.exit(main())"
START = "import sys, mne, mne_sparse; mne_sparse."
FIT = f"{START}fit_sources(*mne.read_evokeds(sys.argv[1]), **{WINDOW})"
COHORT = f"{START}fit_cohort(sys.argv[2:], n_jobs=int(sys.argv[1]), **{WINDOW})"
# What any program that reads, fits, tabulates and draws with these libraries must load.
FLOOR = "import mne.viz.topomap, mne.epochs, mne.forward, scipy.spatial, nibabel, pandas, h5py"
N_SUBJECTS = 40


def seconds(tree, cache, code, *arguments):
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    env = os.environ | one_thread | {"PYTHONPATH": str(tree), "MNE_SPARSE_CACHE": str(cache)}
    start = time.perf_counter()
    line = [sys.executable, "-c", code, *map(str, arguments)]
    subprocess.run(line, env=env, cwd=tree, check=True, capture_output=True)
    return time.perf_counter() - start


def compare(folder, repeats):
    (old := folder / "old").mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE, "mne_sparse"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
    write_subjects(folder, N_SUBJECTS)
    files = sorted(folder.glob("*.fif"))
    window = [f"--{key}={value}" for key, value in WINDOW.items()]
    command = (COMMAND, "fit", files[0], *window, "--out", folder / "out", "--overwrite")
    jobs = {
        "fit_sources, fresh machine": (FIT, files[0]),
        "mne-sparse fit, fresh machine": command,
        "mne-sparse fit": command,
    }
    print("job,first release (s),now (s),ratio")
    for name, job in jobs.items():
        times = {old: [], ROOT: []}
        for _ in range(repeats):
            for number, (tree, own) in enumerate(times.items()):
                if "fresh" in name:
                    (cache := folder / f"cache-{number}").mkdir(exist_ok=True)
                    cache.rename(tempfile.mkdtemp(dir=folder))
                own.append(seconds(tree, folder / f"cache-{number}", *job))
        before, now = map(min, times.values())
        print(f'"{name}",{before:.1f},{now:.1f},{now / before:.2f}', flush=True)
    cache = folder / "cache-1"
    print(
        f"Importing the libraries alone: {min(seconds(ROOT, cache, FLOOR) for _ in range(3)):.1f} s"
    )
    one, two = (seconds(ROOT, cache, COHORT, n_jobs, *files) for n_jobs in (1, 2))
    print(
        f"{N_SUBJECTS} subjects: {one:.1f} s on one core, {two:.1f} s on two: {one / two:.2f} times"
    )


if __name__ == "__main__":
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as scratch:
        compare(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 3)
