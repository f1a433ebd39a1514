"""The parts of fsaverage that come with MNE, nilearn and this package, and its folder on disk.

The boundary element model is the same for every user, and solving it would take most of a first
fit. So its boundaries and the scalp's rows of its solution come with the package;
``tools/derive_bem.py`` writes them.
"""

import re
import shutil
from dataclasses import dataclass
from functools import cache, partial
from importlib.resources import files
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from nibabel import freesurfer
from scipy.spatial.distance import cdist

from .._solvers.types import FloatArray, IntArray
from .._utils.files import cached_folder
from .geometry import project_on_mesh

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

_IDENTITY_XFM = """MNI Transform File

Transform_Type = Linear;
Linear_Transform =
1 0 0 0
0 1 0 0
0 0 1 0;
"""

CORRECTION_FILE = DATA / "correction.npz"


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


def template_subjects_dir() -> Path:
    """Return the subjects folder that holds the template, which is written on first use."""
    return cached_folder("subjects-2", _write_subject)


def template_cortex_dir() -> Path:
    """Return a subjects folder with only the surfaces that a source space needs."""
    return cached_folder("cortex", partial(_write_surfaces, names=("white", "sphere")))


def check_subjects_dir(subjects_dir: str | Path | None) -> None:
    """Refuse a mistyped folder, which would otherwise pass for a subject without files."""
    if subjects_dir is not None and not Path(subjects_dir).expanduser().is_dir():
        raise FileNotFoundError(
            f"subjects_dir {str(subjects_dir)!r} is not a folder. Give the folder that holds your "
            "FreeSurfer subjects."
        )


def subject_folder(subject: str | None, subjects_dir: str | Path | None) -> Path | None:
    """Return a subject's folder in ``subjects_dir`` or MNE's configured one, if it is there."""
    check_subjects_dir(subjects_dir)
    root = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if not subject or not root:
        return None
    folder = Path(root).expanduser().absolute() / subject
    return folder if folder.is_dir() else None


def stamp(path: Path) -> tuple[int, int]:
    """Return what changes when a file is rewritten, for the keys of caches."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _write_surfaces(subjects_dir: Path, names: tuple[str, ...]) -> None:
    folder = subjects_dir / "fsaverage" / "surf"
    folder.mkdir(parents=True)
    for hemi in HEMIS:
        for name in names:
            surface = cortex(hemi, name.removesuffix(".reg"))
            freesurfer.write_geometry(folder / f"{hemi}.{name}", *surface, "fsaverage5")


def _write_subject(subjects_dir: Path) -> None:
    mne.utils.logger.info("Writing the template head to the cache. This is done once.")
    folder = subjects_dir / "fsaverage"
    _write_surfaces(subjects_dir, ("white", "pial", "inflated", "sphere", "sphere.reg"))
    for name in ("label", "bem", "mri/transforms"):
        (folder / name).mkdir(parents=True)
    for side, hemi in enumerate(HEMIS):
        for name in ("curv", "sulc"):
            values = cortex(hemi, name)[0]
            freesurfer.write_morph_data(folder / "surf" / f"{hemi}.{name}", values)
        for atlas in BUNDLED_ATLASES:
            names, colors, zones = bundled_atlas(atlas)
            table = np.pad(np.vstack([[25, 5, 25], colors]), [(0, 0), (0, 1)])
            path = folder / "label" / f"{hemi}.{atlas}.annot"
            freesurfer.write_annot(path, zones[side] + 1, table, ["unknown", *names])

    layers, triangles = bem_layers()
    for name, vertices in layers.items():
        freesurfer.write_geometry(folder / "bem" / f"{name}.surf", 1e3 * vertices, triangles, name)
    for part in ("head", "fiducials", "trans"):
        shutil.copyfile(mne_file(part), folder / "bem" / f"fsaverage-{part}.fif")
    (folder / "mri" / "transforms" / "talairach.xfm").write_text(_IDENTITY_XFM)
    _template_mri().to_filename(folder / "mri" / "T1.mgz")
    shutil.copyfile(folder / "mri" / "T1.mgz", folder / "mri" / "brain.mgz")  # It has no skull.


def _template_mri() -> nib.MGHImage:
    """Resample nilearn's MNI152 brain to the grid of fsaverage's T1."""
    from nilearn.datasets import load_mni152_template
    from scipy.ndimage import affine_transform

    brain = load_mni152_template(resolution=1)
    affine = np.array([[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]], float)
    to_voxels = np.linalg.inv(brain.affine) @ MNI305_TO_MNI152 @ affine
    values = brain.get_fdata(dtype=np.float32)
    values = affine_transform(values * (255 / values.max()), to_voxels, 0, (256,) * 3, order=1)
    return nib.MGHImage(values.round().astype(np.uint8), affine)


@dataclass(frozen=True)
class Correction:
    """How real heads differ from the boundary element model, and what error remains.

    ``tools/derive_correction.py`` measures both on segmented heads. They are functions over the
    template's scalp, given at the vertices of its mesh, so they serve any cap. Lengths are metres.
    """

    # The mean real head's potentials are scale * (v + patterns @ filters @ v), for the model's v.
    scale: FloatArray
    patterns: FloatArray  # (n_vertices, n_patterns)
    filters: FloatArray  # (n_patterns, n_vertices)
    site_shift: FloatArray  # (n_vertices, 3): from MNE's 10-05 sites to where caps put them
    # The template is taller than a real head of its size: the logarithms of the usual stretches.
    proportions: FloatArray  # (3,), with a sum of zero
    # What one person's field has besides, relative to its root mean square over a cap.
    misfit: FloatArray  # (n_vertices, n_modes): a root of the covariance of its smooth part
    white_misfit: FloatArray  # The standard deviation of each electrode's own part.
    # A fitted dipole's error along one axis: that which a person's sources share, and its own.
    displacement: FloatArray  # (2,)
    uncorrected_displacement: FloatArray  # (2,): the same in a model without the correction

    def correct(self, weights: FloatArray) -> FloatArray:
        """Turn the weights that interpolate the model's scalp into those of the mean real head."""
        return self.scale * (weights + weights @ self.patterns @ self.filters)

    def misfit_covariance(self, electrodes: FloatArray) -> FloatArray:
        """Return the covariance of the error of an average-referenced field of unit norm."""
        smooth = project_on_mesh(electrodes, *scalp_mesh()) @ self.misfit
        root = np.hstack([smooth, self.white_misfit * np.eye(len(electrodes))])
        root -= root.mean(axis=0)
        return root @ root.T / len(electrodes)


def load_correction() -> Correction:
    """Return the correction that comes with the package."""
    return _read_correction(CORRECTION_FILE)


@cache
def _read_correction(path: Path) -> Correction:
    with np.load(path) as file:
        return Correction(**{name: array.astype(float) for name, array in file.items()})
