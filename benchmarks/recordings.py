"""The default method on real recordings, beside a reference for each.

    python benchmarks/recordings.py

It needs the recordings, from a folder ``shared`` beside the repository.
"""

import numpy as np
import pandas as pd
from simulated.cases import make_parser, show, start
from simulated.heads import recordings

import mne_sparse

# Condition, sensors, end of the window, and where mne.fit_dipole puts the peak (MNI, mm).
SAMPLE = [
    ("Right visual", "meg", 0.14, (-13, -96, -10)),
    ("Right visual", "both", 0.14, (-14, -95, -9)),
    ("Right visual", "eeg", 0.14, (-28, -98, 11)),
    ("Left visual", "meg", 0.14, (16, -94, 0)),
    ("Left visual", "both", 0.14, (17, -93, 2)),
    ("Left visual", "eeg", 0.14, (24, -98, 0)),
    ("Right Auditory", "meg", 0.11, (-58, -37, -2)),
]
MNI, HEAD = ["mni_x", "mni_y", "mni_z"], ["x_m", "y_m", "z_m"]


def row(name, reference, sources, targets):
    distances = np.linalg.norm(sources.to_numpy()[:, None] - np.atleast_2d(targets), axis=2).min(1)
    return name, reference, ", ".join(f"{distance:.0f}" for distance in distances)


def main():
    parser = make_parser(__doc__)
    args = start(parser)
    if (load := recordings()) is None:
        parser.error("the recordings are missing")
    rows = []
    for condition, sensors, tmax, dipole in SAMPLE:
        case = load.sample_case(condition, sensors)
        fit = mne_sparse.fit_sources(*case, tmin=0.08, tmax=tmax, subjects_dir=load.SUBJECTS_DIR)
        rows.append(row(f"{condition}, {sensors}", "dipole fit", fit.to_data_frame()[MNI], dipole))
    fit = mne_sparse.fit_sources(*load.somatosensory_case(), tmin=0.03, tmax=0.046)
    rows.append(row("Right hand, meg", "dipole fit", 1e3 * fit.to_data_frame()[HEAD], (-57, 6, 97)))
    for patient in ("P2", "P3"):
        *case, resection = load.seizure_case(patient)
        table = mne_sparse.fit_sources(*case, head_error=0.012).to_data_frame()
        rows.append(row(f"Seizure {patient}, eeg", "resection", table[MNI], resection))
    columns = ["recording", "reference", "distance of each source, best first, mm"]
    show("default_recordings", pd.DataFrame(rows, columns=columns), args.write)


if __name__ == "__main__":
    main()
