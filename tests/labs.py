"""Small recordings with a known source, for the tests of files."""

from functools import cache

import mne
import numpy as np

from mne_sparse import make_template_forward
from mne_sparse._io.conditions import load_conditions
from mne_sparse._io.trials import Plan
from mne_sparse._utils.notes import Notes

SFREQ = 250.0
TIMES = np.arange(-50, 76) / SFREQ
WAVE = np.exp(-0.5 * ((TIMES - 0.1) / 0.02) ** 2)
SITES = tuple("Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split())
HAND = (-40, -20, 55)
WINDOW = dict(tmin=0.06, tmax=0.14)


def eeg_info(names=SITES):
    return mne.create_info(list(names), SFREQ, "eeg")


def cap_names(cap):
    return tuple(mne.channels.make_standard_montage(cap).ch_names)


def dipole_on(info, near=HAND):
    """Return the scalp map of a 40 nA·m cortical dipole, and its MNI position."""
    forward = make_template_forward(info)
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    mni = 1e3 * mne.transforms.apply_trans(to_mri, forward["source_rr"])
    at = np.linalg.norm(mni - near, axis=1).argmin()
    normal = np.vstack([part["nn"][part["vertno"]] for part in forward["src"]])[at]
    return 40e-9 * forward["sol"]["data"][:, 3 * at : 3 * at + 3] @ normal, mni[at]


@cache
def dipole(names=SITES, near=HAND):
    return dipole_on(eeg_info(names), near)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def average(info=None, scalp_map=None, seed=0):
    info = eeg_info() if info is None else info
    scalp_map = dipole(tuple(info.ch_names))[0] if scalp_map is None else scalp_map
    data = np.outer(scalp_map, WAVE) + 0.3e-6 * noise(len(scalp_map), len(TIMES), seed=seed)
    return mne.EvokedArray(data, info, TIMES[0], "tone", nave=30)


def continuous(labels=("tone",) * 20, seed=0):
    """Return a recording with a marked response every 1.2 s, and the marks' samples."""
    onsets = 500 + 300 * np.arange(len(labels))
    data = 1.5e-6 * noise(len(SITES), int(SFREQ * np.ceil(onsets[-1] / SFREQ + 3)), seed=seed)
    for onset in onsets:
        data[:, onset - 50 : onset + 76] += np.outer(dipole()[0], WAVE)
    marks = mne.Annotations(onsets / SFREQ, 0, list(labels))
    return mne.io.RawArray(data, eeg_info()).set_annotations(marks), onsets


def load(path, *names, **plan):
    """Return what the command would fit, and its notes."""
    notes = Notes(quiet=True)
    paths = path if isinstance(path, list) else [path]
    return load_conditions(paths, Plan(list(names), **plan), notes), notes


def warned(notes):
    return " ".join(note.text for note in notes.entries if note.is_warning)


def onsets_of(loaded):
    return {name: epochs.events[:, 0].tolist() for name, epochs in loaded.conditions.items()}


def error_mm(table, truth):
    """Return the distance of the best supported source."""
    return np.linalg.norm(table[["mni_x", "mni_y", "mni_z"]].to_numpy(float)[0] - truth)
