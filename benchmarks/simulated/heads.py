"""A true head, and the wrong model of it that the solvers get."""

import sys
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mne
import numpy as np
from joblib import Memory
from scipy import sparse

import mne_sparse

RECORDINGS = Path(__file__).resolve().parents[3] / "shared" / "data"
PERSON = RECORDINGS.parent / "arena" / "person.npz"
SFREQ = 250.0
CLINICAL = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
MODEL_SKULL = 0.006  # S/m, MNE's default
_on_disk = Memory(Path(tempfile.gettempdir()) / "mne-sparse-benchmarks", verbose=0).cache


@dataclass(frozen=True)
class World:
    """How the truth differs from the model, and the cap."""

    cap: str = "fsaverage_1005"
    skull: float = 0.012  # S/m
    electrode_error: float = 0.002  # metres per axis


@dataclass(frozen=True)
class Head:
    info: mne.Info
    forward: mne.Forward  # The model: 5,124 free sources.
    gain: np.ndarray  # The truth: 20,484 sources along their normals, average reference.
    positions: np.ndarray
    mesh: sparse.csr_array


def recordings():
    """Return the loaders of the real recordings, or None if they are absent."""
    if not RECORDINGS.is_dir():
        return None
    sys.path.insert(0, str(RECORDINGS))
    import load

    return load


@cache
def real_noise():
    """Return a real 30-channel recording."""
    return recordings().eeglab_raw().pick("eeg").filter(0.5, 30).resample(SFREQ)


def electrode_info(names, points):
    montage = mne.channels.make_dig_montage(
        dict(zip(names, points, strict=True)), coord_frame="head"
    )
    return mne.create_info(list(names), SFREQ, "eeg").set_montage(montage)


@cache
def _cap(cap):
    """Return the names of a standard cap, and where they lie on the template's scalp."""
    montage = mne.channels.make_standard_montage(cap)
    info = mne.create_info(montage.ch_names, SFREQ, "eeg").set_montage(montage)
    placed = mne_sparse.make_template_forward(info)["info"]["chs"]
    return [ch["ch_name"] for ch in placed], np.array([ch["loc"][:3] for ch in placed])


@_on_disk
def _bem(skull):
    folder = mne_sparse.get_template_subjects_dir()
    model = mne.make_bem_model("fsaverage", None, (0.3, skull, 0.3), subjects_dir=folder)
    return mne.make_bem_solution(model)


@cache
def source_space(spacing):
    folder = mne_sparse.get_template_subjects_dir()
    return mne.setup_source_space("fsaverage", spacing, subjects_dir=folder, add_dist=False)


@_on_disk
def _forward(names, points, spacing, skull):
    info = electrode_info(names, points)
    forward = mne.make_forward_solution(info, "fsaverage", source_space(spacing), _bem(skull))
    for part in forward["src"]:  # It stands for the person's own head, and so is no template.
        part["subject_his_id"] = "fsaverage5"
    return forward


def _picks(names, points, n_channels):
    """Choose the usual electrodes where the cap has them, and spread the rest evenly."""
    usual = (
        CLINICAL if n_channels < 64 else mne.channels.make_standard_montage("biosemi64").ch_names
    )
    picks = [names.index(n) for n in usual if n in names] or [int(points[:, 2].argmax())]
    while len(picks) < min(n_channels, len(names)):
        picks.append(int(np.linalg.norm(points[:, None] - points[picks], axis=2).min(1).argmax()))
    return sorted(picks)


def _mesh(positions):
    """Return the lengths of fsaverage5's edges. None is zero, which would mean no edge."""
    left, right = source_space("ico5")
    tris = np.vstack([left["tris"], right["tris"] + left["np"]])
    i, j = tris.ravel(), tris[:, [1, 2, 0]].ravel()
    lengths = np.linalg.norm(positions[i] - positions[j], axis=1)
    return sparse.csr_array((np.maximum(lengths, 1e-9), (i, j)))


@cache
def make_head(world, n_channels, model="ico4"):
    """Return a head with so many channels, or with these. 30 are those of the real recording."""
    chosen = tuple(real_noise().ch_names) if n_channels == 30 else n_channels
    names, points = _cap(World.cap if isinstance(chosen, tuple) else world.cap)
    if isinstance(chosen, tuple):
        picks = [names.index(name) for name in chosen]
    else:
        picks = _picks(names, points, n_channels)
    moved = points + world.electrode_error * np.random.default_rng(0).standard_normal(points.shape)
    names = [names[i] for i in picks]
    truth = _forward(names, moved[picks], "ico5", world.skull)
    normals = np.vstack([s["nn"][s["vertno"]] for s in truth["src"]])
    gain = np.einsum("cni,ni->cn", truth["sol"]["data"].reshape(len(names), -1, 3), normals)
    positions = truth["source_rr"]
    info, forward = (
        electrode_info(names, points[picks]),
        _forward(names, points[picks], model, MODEL_SKULL),
    )
    return Head(info, forward, gain - gain.mean(0), positions, _mesh(positions))


@cache
def person_head(names=None):
    """Return a real person's head as the truth, and the template as the model.

    The lead field is that of MNE's ``sample_ecog`` subject, with a skull of 1/25 and electrodes
    that are 4 mm off per axis. Its vertices are fsaverage5's, placed through MNI space.
    """
    with np.load(PERSON) as file:
        known, gain, positions = list(file["ch_names"]), file["gain"], file["pos"].astype(float)
    names = [str(name) for name in names or known]
    gain = gain[[known.index(name) for name in names]].astype(float)
    info = mne.create_info(names, SFREQ, "eeg").set_montage(World.cap)
    forward = mne_sparse.make_template_forward(info)
    return Head(info, forward, gain - gain.mean(0), positions, _mesh(positions))
