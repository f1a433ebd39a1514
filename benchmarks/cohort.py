"""Time and memory of ``mne-sparse fit`` on a cohort, against the same files fitted one by one.

    python benchmarks/cohort.py [N_SUBJECTS]

Each subject is a simulated 64-channel average with two sources and a cap digitised in its own way.
Every measurement runs in a new process, after one fit has warmed the cache and the imports.
speed.py runs ``two_cores``.
"""

import compileall
import contextlib
import io
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

import mne
import numpy as np
import pandas as pd

import mne_sparse
from mne_sparse._cli import main

WINDOW = {"tmin": 0.05, "tmax": 0.2}
FLAGS = [f"--{key}={value}" for key, value in WINDOW.items()]
COMMAND = "import sys; from mne_sparse._cli import main; sys.exit(main())"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
N_SUBJECTS = {"fit_cohort": 80, "mne-sparse fit": 36}  # for two_cores
# The caller's own imports are not part of the call.
TIMED_COHORT = f"""
import sys, time
from mne_sparse import fit_cohort
start = time.perf_counter()
assert not fit_cohort(sys.argv[2:], n_jobs=int(sys.argv[1]), verbose="error", **{WINDOW}).failures
print(time.perf_counter() - start)
"""


def write_subjects(folder, n_subjects):
    """Write an evoked file for each subject."""
    montage = mne.channels.make_standard_montage("biosemi64")
    standard = mne.create_info(montage.ch_names, 250.0, "eeg").set_montage("fsaverage_1005")
    times = np.arange(-50, 75) / 250
    waves = 40e-9 * np.exp(-0.5 * ((times - np.array([[0.1], [0.15]])) / 0.02) ** 2)
    for seed in range(n_subjects):
        rng = np.random.default_rng(seed)
        info = standard.copy()
        for channel in info["chs"]:
            channel["loc"][:3] += 0.002 * rng.standard_normal(3)
        gain = mne_sparse.make_template_forward(info)["sol"]["data"]
        data = gain[:, rng.choice(gain.shape[1], 2)] @ waves
        data += 0.3e-6 * rng.standard_normal(data.shape)
        mne.EvokedArray(data, info, times[0], "tone").save(folder / f"{seed:03}-ave.fif")
    return sorted(folder.glob("*-ave.fif"))


def command(files):
    """Run the command on all files."""
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        if main(["fit", *map(str, files), "--out", out, *FLAGS]):
            raise RuntimeError("The command failed.")


def commands(files):
    """Run the command on each file, in one process."""
    for file in files:
        command([file])


def cohort(files):
    """Call fit_cohort."""
    mne_sparse.fit_cohort(files, **WINDOW)


def single_fits(files):
    """Call fit_sources on each file."""
    for file in files:
        mne_sparse.fit_sources(mne.read_evokeds(file), **WINDOW)


def measure(job, files):
    """Return a job's processor seconds and the process's peak memory in MB."""
    mne.set_log_level("error")
    job(files[:1])
    start = time.process_time()
    job(files)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak / (1e6 if sys.platform == "darwin" else 1e3)


def in_new_process(job, *arguments):
    """Call a function in a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), mne.set_log_level, ("error",)) as pool:
        return pool.submit(job, *arguments).result()


def timed_cohort(files, n_jobs):
    """Return the wall time of fit_cohort, with the start of its workers."""
    line = [sys.executable, "-c", TIMED_COHORT, str(n_jobs), *files]
    return float(subprocess.check_output(line))


def timed_command(files, n_jobs):
    """Return the wall time of the command, from the start of its process."""
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-c", COMMAND, "fit", *files, *FLAGS, f"--out={out}"]
        start = time.perf_counter()
        subprocess.run([*line, f"--n-jobs={n_jobs}"], check=True, capture_output=True)
        return time.perf_counter() - start


def two_cores():
    """Return the wall times with one job and with two, each job on one thread."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch, patch.dict(os.environ, ONE_THREAD):
        compileall.compile_dir(Path(mne_sparse.__file__).parent, quiet=1)  # as pip does
        files = write_subjects(Path(scratch), max(N_SUBJECTS.values()))
        timers = {"fit_cohort": timed_cohort, "mne-sparse fit": timed_command}
        for name, timer in timers.items():
            one, two = (timer(files[: N_SUBJECTS[name]], n_jobs) for n_jobs in (1, 2))
            rows.append([name, N_SUBJECTS[name], round(one, 1), round(two, 1), round(one / two, 2)])
    return pd.DataFrame(rows, columns=["job", "subjects", "one core (s)", "two cores (s)", "gain"])


if __name__ == "__main__":
    n_subjects = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    with tempfile.TemporaryDirectory() as scratch:
        paths = in_new_process(write_subjects, Path(scratch), n_subjects)
        for name, together, apart in (
            ("mne-sparse fit", command, commands),
            ("fit_cohort", cohort, single_fits),
        ):
            seconds, peak = in_new_process(measure, together, paths)
            reference = in_new_process(measure, apart, paths)[0]
            few = in_new_process(measure, together, paths[:5])[1]
            print(
                f"{name}: {seconds:.1f} s for {n_subjects} subjects, {reference:.1f} s one by one "
                f"(ratio {seconds / reference:.2f}); peak memory {peak:.0f} MB, {few:.0f} MB for 5"
            )
