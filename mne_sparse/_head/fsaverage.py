"""The parts of FreeSurfer's fsaverage that come with MNE, nilearn and this package.

The boundary element model is the same for every user, and solving it would take most of a first
fit. So its boundaries and the scalp's rows of its solution come with the package;
``tools/derive_bem.py`` writes them.
"""

import re
from functools import cache
from importlib.resources import files
from pathlib import Path

import mne
import numpy as np
from scipy.spatial.distance import cdist

from .._solvers.types import FloatArray, IntArray
from .._utils.files import cached_folder

HEMIS = ("lh", "rh")
SCHAEFER = {
    f"Schaefer2018_{parcels}Parcels_{networks}Networks_order": (parcels, networks)
    for parcels in (100, 200, 400)
    for networks in (7, 17)
}
BUNDLED_ATLASES = ("aparc", "brodmann_mricron", "destrieux", *SCHAEFER)
N_VERTICES = 10242  # per hemisphere of fsaverage5; they are also fsaverage's first vertices
# From FreeSurfer's documentation of its coordinate systems; millimetres.
MNI305_TO_MNI152 = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
        [0.0, 0.0, 0.0, 1.0],
    ]
)
LAYERS = ("outer_skin", "outer_skull", "inner_skull")  # in the order of the solution's columns
DATA = Path(__file__).with_name("data")
_BLOCK = 256
_MESH_SIZES = (N_VERTICES, 40962, 163842)
_SAME_FOLDS = 0.002  # metres; a real cortex on fsaverage's mesh lies 4.7 mm from it


def is_fsaverage(subject: str | None) -> bool:
    """Tell whether a subject is fsaverage at some resolution; all share their vertex numbers."""
    return re.fullmatch(r"fsaverage[3-7]?", subject or "") is not None


def same_cortex(subject: str | None, other: str | None) -> bool:
    """Tell whether two subjects number their vertices alike, as far as their names say."""
    unnamed = not subject or not other
    return unnamed or subject == other or (is_fsaverage(subject) and is_fsaverage(other))


def is_its_trans(mri_head: FloatArray) -> bool:
    """Tell whether a transform is fsaverage's, which places sources that name no subject."""
    return np.allclose(mri_head @ head_to_mri(), np.eye(4), atol=1e-5)


def is_scaled_copy(left_cortex: FloatArray) -> bool:
    """Tell whether a surface, in metres in any frame, is fsaverage's in another size."""
    if len(left_cortex) not in _MESH_SIZES:
        return False
    white, own = cortex("lh", "white")[0] / 1e3, left_cortex[:N_VERTICES]
    white, own = white - white.mean(axis=0), own - own.mean(axis=0)
    linear = np.linalg.lstsq(white, own)[0]
    misfit = np.median(np.linalg.norm(white @ linear - own, axis=1))
    return bool(misfit < _SAME_FOLDS and np.abs(np.linalg.svdvals(linear) - 1).max() > 0.01)


def mne_file(part: str) -> Path:
    """Return one of the fsaverage files that are installed with MNE."""
    return Path(str(files("mne") / "data" / "fsaverage" / f"fsaverage-{part}.fif"))


@cache
def head_to_mri() -> FloatArray:
    """Return the 4x4 transform from fsaverage's head frame to its MRI frame."""
    return mne.read_trans(mne_file("trans"), verbose=False)["trans"]


@cache
def fiducials() -> FloatArray:
    """Return the left ear, nasion and right ear, in MRI metres."""
    points, _ = mne.io.read_fiducials(mne_file("fiducials"), verbose=False)
    return np.array([point["r"] for point in sorted(points, key=lambda p: p["ident"])], float)


@cache
def bem_layers() -> tuple[dict[str, FloatArray], IntArray]:
    """Return the vertices of the three boundaries, in MRI metres, and their common triangles."""
    with np.load(DATA / "bem_layers.npz") as file:
        return {name: file[name] for name in LAYERS[::-1]}, file["triangles"]


def scalp_mesh() -> tuple[FloatArray, IntArray]:
    """Return the vertices, in MRI metres, and the triangles of the head model's scalp."""
    layers, triangles = bem_layers()
    return layers["outer_skin"], triangles


@cache
def cortex(hemi: str, part: str) -> tuple[np.ndarray, ...]:
    """Return an fsaverage5 surface, as vertices in mm and triangles, or a 1-tuple of curvature."""
    with np.load(cached_folder("fsaverage5", _write_cortex) / f"{hemi}.{part}.npz") as file:
        return tuple(file.values())


def _write_cortex(folder: Path) -> None:
    """Keep nilearn's surfaces in the cache, as it takes seconds to import."""
    from nilearn.datasets import load_fsaverage, load_fsaverage_data

    meshes = load_fsaverage("fsaverage5")
    surfaces = dict(white="white_matter", pial="pial", inflated="inflated", sphere="sphere")
    for hemi, side in zip(HEMIS, ("left", "right"), strict=True):
        for part, key in surfaces.items():
            mesh = meshes[key].parts[side]
            np.savez(folder / f"{hemi}.{part}.npz", mesh.coordinates, mesh.faces)
        for part, key in dict(curv="curvature", sulc="sulcal").items():
            values = load_fsaverage_data("fsaverage5", data_type=key).data.parts[side]
            np.savez(folder / f"{hemi}.{part}.npz", values)


@cache
def bundled_atlas(atlas: str) -> tuple[list[str], IntArray, IntArray]:
    """Return zone names, their RGB colours, and the zone of each hemisphere's vertices or -1."""
    with np.load(DATA / f"{atlas}.npz") as file:
        return file["names"].tolist(), file["colors"].astype(int), file["zones"].astype(int)


@cache
def transfer() -> FloatArray:
    """Return the map from infinite-medium potentials on all boundaries to the scalp's."""
    return np.load(DATA / "bem_transfer.npy").astype(float)


def scalp_gain(weights: FloatArray, sources: FloatArray) -> FloatArray:
    """Return the lead field of weighted scalp vertices, for sources in MRI metres.

    Its shape is (n_electrodes, 3 * n_sources), with moments along the head frame's axes.
    """
    to_mri = head_to_mri()[:3, :3]
    vertices = np.vstack([bem_layers()[0][name] for name in LAYERS]) @ to_mri
    sources, rows = sources @ to_mri, weights @ transfer()
    gain = np.empty((len(rows), len(sources), 3), np.float32)
    for start in range(0, len(sources), _BLOCK):
        block = sources[start : start + _BLOCK]
        distance = cdist(vertices, block)
        # A dipole q at s gives q·(r - s) / |r - s|³ at r.
        field = (vertices[:, None] - block) / (distance * distance * distance)[:, :, None]
        gain[:, start : start + _BLOCK] = np.tensordot(rows, field, 1)
    return gain.reshape(len(rows), -1)
