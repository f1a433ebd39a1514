"""Each paper's head, as nearly as MNE can build it from the template."""

import tempfile
from functools import cache
from pathlib import Path

import mne
import numpy as np
from joblib import Memory
from mne.io.constants import FIFF
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

import mne_sparse

_on_disk = Memory(Path(tempfile.gettempdir()) / "mne-sparse-papers", verbose=0).cache


def spread(positions, count):
    """Pick points that are far apart, starting from the highest."""
    picks, distances = [int(positions[:, 2].argmax())], np.full(len(positions), np.inf)
    while len(picks) < count:
        distances = np.minimum(distances, np.linalg.norm(positions - positions[picks[-1]], axis=1))
        picks.append(int(distances.argmax()))
    return sorted(picks)


def cap(electrodes):
    """Return the info of some 10-05 electrodes: those named, or a number spread evenly."""
    montage = mne.channels.make_standard_montage("fsaverage_1005")
    if isinstance(electrodes, int):
        names, positions = zip(*montage.get_positions()["ch_pos"].items(), strict=True)
        electrodes = [names[i] for i in spread(np.array(positions), electrodes)]
    return mne.create_info(list(electrodes), 1000.0, "eeg").set_montage(montage)


@cache
@_on_disk
def _bem(skull_ratio):
    conductivity = (0.3, 0.3 / skull_ratio, 0.3)
    folder = mne_sparse.get_template_subjects_dir()
    return mne.make_bem_solution(mne.make_bem_model("fsaverage", None, conductivity, folder))


def _cortex(spacing):
    folder = mne_sparse.get_template_subjects_dir()
    return mne.setup_source_space("fsaverage", spacing, subjects_dir=folder, add_dist=False)


def _keep(part, vertices):
    inuse = np.isin(np.arange(part["np"]), vertices).astype(int)
    part.update(vertno=np.asarray(vertices), nuse=len(vertices), inuse=inuse)


def _sources(kind, bem):
    if kind == "grid":  # The 910 voxels of 10 mm that lie nearest to grey matter.
        folder = mne_sparse.get_template_subjects_dir()
        src = mne.setup_volume_source_space(
            "fsaverage", 10.0, bem=bem, subjects_dir=folder, add_interpolator=False
        )
        cortex, (grid,) = KDTree(np.vstack([s["rr"] for s in _cortex("ico5")])), src
        order = np.argsort(cortex.query(grid["rr"][grid["vertno"]])[0])
        _keep(grid, np.sort(grid["vertno"][order[:910]]))
        return src
    if isinstance(kind, int):  # That many cortical dipoles, spread evenly.
        src = _cortex("ico5")
        for part in src:
            _keep(part, spread(part["rr"], kind // 2))
            part.update(use_tris=None, nuse_tri=0)
        return src
    return _cortex(kind)


@_on_disk
def make_forward(electrodes, sources, skull_ratio):
    """Return a free-orientation forward in three shells, the skull conducting that much less."""
    bem = _bem(skull_ratio)
    return mne.make_forward_solution(cap(electrodes), "fsaverage", _sources(sources, bem), bem)


def charge_forward(electrodes, skull_ratio):
    """Return a forward of charges on the 910 voxels, with one column per location.

    A dipole's potential is the gradient of a charge's, so we integrate it along the edges of the
    grid by least squares. Each charge's current returns evenly through the whole grid.
    """
    forward = make_forward(electrodes, "grid", skull_ratio)
    points, step = forward["source_rr"], 0.01
    gain = forward["sol"]["data"].astype(float).T.reshape(len(points), 3, -1)
    start, end = KDTree(points).query_pairs(1.8 * step, output_type="ndarray").T
    rises = np.einsum("ei,eic->ec", points[end] - points[start], gain[start] + gain[end]) / 2
    identity = sparse.eye_array(len(points), format="csr")
    difference = identity[end] - identity[start]
    potentials = spsolve(difference.T @ difference + 1e-9 * identity, difference.T @ rises)
    # Dividing by the step gives the unit of a dipole forward.
    forward["sol"].update(data=(potentials - potentials.mean(0)).T / step, ncol=len(points))
    forward.update(source_ori=FIFF.FIFFV_MNE_FIXED_ORI, source_nn=forward["source_nn"][2::3])
    return forward
