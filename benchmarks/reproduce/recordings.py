"""The papers' recordings are not public, so these are the nearest that are."""

import importlib
import sys

import pandas as pd

import mne_sparse

from .bench import PUBLISHED, SHARED


def tables(runs):
    if not (SHARED / "data" / "load.py").is_file():
        print("The recordings are missing, and skipped.")
        return
    sys.path.insert(0, str(SHARED / "data"))
    load, rows = importlib.import_module("load"), []
    own = dict(subjects_dir=load.SUBJECTS_DIR)
    for subject, (tmin, tmax) in {15: (0.3, 0.5), 16: (0.36, 0.46), 17: (0.47, 0.57)}.items():
        case = load.p3_case(subject, "difference")
        rows.append(_row(f"P300, subject {subject}, EEG", case, "lapps", tmin=tmin, tmax=tmax))
    for sensors in ("eeg", "meg"):
        case, name = load.sample_case("Left visual", sensors), f"Left visual, {sensors.upper()}"
        rows.append(_row(name, case, "three_sco", tmin=0.12, tmax=0.145, **own))
    rows.append(_row(name, case, "zone_sbl", tmin=0.12, tmax=0.145, **own))
    case = load.sample_case("Right visual", "meg")
    for method in (*PUBLISHED, "zone_sbl"):
        rows.append(_row("Right visual, MEG", case, method, tmin=0.08, tmax=0.11, **own))
    columns = ["Recording", "Window, ms", "Method", "Best source, MNI mm", "Zones, best first"]
    yield "recordings", pd.DataFrame(rows, columns=columns)


def _row(name, case, method, tmin, tmax, **options):
    fit = mne_sparse.fit_sources(
        *case, method=method, zones="aparc", tmin=tmin, tmax=tmax, verbose="error", **options
    )
    table = fit.to_data_frame()
    best = ", ".join(
        str(round(x)) for x in table[["mni_x", "mni_y", "mni_z"]][:1].to_numpy().ravel()
    )
    zones = ", ".join(table["zone"].fillna("unnamed"))
    return name, f"{1e3 * tmin:.0f} to {1e3 * tmax:.0f}", method, best or "–", zones or "none"
