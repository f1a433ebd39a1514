"""The template as a FreeSurfer subject on disk."""

import shutil
from functools import partial
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from nibabel import freesurfer

from .._utils.files import cached_folder
from . import fsaverage

_IDENTITY_XFM = """MNI Transform File

Transform_Type = Linear;
Linear_Transform =
1 0 0 0
0 1 0 0
0 0 1 0;
"""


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
    for hemi in fsaverage.HEMIS:
        for name in names:
            surface = fsaverage.cortex(hemi, name.removesuffix(".reg"))
            freesurfer.write_geometry(folder / f"{hemi}.{name}", *surface, "fsaverage5")


def _write_subject(subjects_dir: Path) -> None:
    mne.utils.logger.info("Writing the template head to the cache. This is done once.")
    folder = subjects_dir / "fsaverage"
    _write_surfaces(subjects_dir, ("white", "pial", "inflated", "sphere", "sphere.reg"))
    for name in ("label", "bem", "mri/transforms"):
        (folder / name).mkdir(parents=True)
    for side, hemi in enumerate(fsaverage.HEMIS):
        for name in ("curv", "sulc"):
            values = fsaverage.cortex(hemi, name)[0]
            freesurfer.write_morph_data(folder / "surf" / f"{hemi}.{name}", values)
        for atlas in fsaverage.BUNDLED_ATLASES:
            names, colors, zones = fsaverage.bundled_atlas(atlas)
            table = np.pad(np.vstack([[25, 5, 25], colors]), [(0, 0), (0, 1)])
            path = folder / "label" / f"{hemi}.{atlas}.annot"
            freesurfer.write_annot(path, zones[side] + 1, table, ["unknown", *names])

    layers, triangles = fsaverage.bem_layers()
    for name, vertices in layers.items():
        freesurfer.write_geometry(folder / "bem" / f"{name}.surf", 1e3 * vertices, triangles, name)
    for part in ("head", "fiducials", "trans"):
        shutil.copyfile(fsaverage.mne_file(part), folder / "bem" / f"fsaverage-{part}.fif")
    (folder / "mri" / "transforms" / "talairach.xfm").write_text(_IDENTITY_XFM)
    _template_mri().to_filename(folder / "mri" / "T1.mgz")
    shutil.copyfile(folder / "mri" / "T1.mgz", folder / "mri" / "brain.mgz")  # It has no skull.


def _template_mri() -> nib.MGHImage:
    """Resample nilearn's MNI152 brain to the grid of fsaverage's T1."""
    from nilearn.datasets import load_mni152_template
    from scipy.ndimage import affine_transform

    brain = load_mni152_template(resolution=1)
    affine = np.array([[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]], float)
    to_voxels = np.linalg.inv(brain.affine) @ fsaverage.MNI305_TO_MNI152 @ affine
    values = brain.get_fdata(dtype=np.float32)
    values = affine_transform(values * (255 / values.max()), to_voxels, 0, (256,) * 3, order=1)
    return nib.MGHImage(values.round().astype(np.uint8), affine)
