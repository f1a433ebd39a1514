"""Reading atlases: the labels of a cortex, or a NIfTI or MGZ volume of label numbers."""

import re
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from mne.transforms import apply_trans
from nibabel.spatialimages import SpatialImage

from .._solvers.types import FloatArray, IntArray
from .._utils.tables import read_rows
from . import fsaverage
from .anatomy import mni_positions, read_volume, subject_mri, voxel_values
from .estimates import in_mri
from .fsaverage import MNI305_TO_MNI152, is_fsaverage, stamp, subject_folder
from .space import Space

_NOT_A_ZONE = re.compile(r"unknown|\?\?\?|corpus.?callosum|.*medial.?wall", re.IGNORECASE)
_PALS = "PALS_B12_Brodmann"
_FSAVERAGES = ("fsaverage", "fsaverage6", "fsaverage5")

_SUFFIX = re.compile(r"\.(nii|nii\.gz|mgz|mgh)$", re.IGNORECASE)
_INTO_GREY_MATTER = 0.0015  # metres; cortical sources lie on its inner boundary
_MNI_BOX = np.array([[-88, -124, -71], [88, 88, 102]])  # mm, within 14 of the usual MNI grids
_SCANNER, _TALAIRACH, _MNI_CODES = 1, 3, (4, 5)  # of a NIfTI header's transform
# Matthew Brett's maps from MNI to Talairach space, above and below the anterior commissure.
_TO_TALAIRACH_ABOVE = np.array([[0.99, 0, 0], [0, 0.9688, 0.046], [0, -0.0485, 0.9189]])
_TO_TALAIRACH_BELOW = np.array([[0.99, 0, 0], [0, 0.9688, 0.042], [0, -0.0485, 0.839]])


def read_zones(
    atlas: str = "aparc", *, subject: str | None = None, subjects_dir: str | Path | None = None
) -> list[mne.Label]:
    """Read the zones of a cortical atlas, without its medial wall and unnamed parts.

    Parameters
    ----------
    atlas : str
        ``"aparc"`` (Desikan-Killiany), ``"destrieux"``, ``"brodmann_mricron"`` and
        ``"Schaefer2018_100Parcels_7Networks_order"`` (also with 200 or 400 parcels, and 17
        networks) come with the package, on fsaverage. Any other name, such as
        ``"PALS_B12_Brodmann"``, is read from ``<subjects_dir>/<subject>/label/?h.<atlas>.annot``;
        so are those if that file exists.
    subject : str | None
        The FreeSurfer subject. None is ``"fsaverage"``.
    subjects_dir : path-like | None
        The FreeSurfer subjects folder. None is MNE's configured one.

    Returns
    -------
    zones : list of mne.Label
        Sorted by name, with positions in metres in the MRI frame.

    See Also
    --------
    extract_zone_time_courses

    Examples
    --------
    >>> import mne_sparse
    >>> zones = mne_sparse.read_zones("aparc")
    >>> len(zones), zones[0].name
    (68, 'bankssts-lh')
    """
    if not isinstance(atlas, str):
        raise TypeError(f"atlas must be a name such as 'aparc', got {type(atlas).__name__}.")
    subject = subject or "fsaverage"
    labels = own_labels(atlas, subject, subjects_dir)
    if labels is None:
        raise FileNotFoundError(missing_atlas(atlas, subject, subjects_dir))
    copies = [label.copy() for label in labels]
    for label in copies:
        label.subject = subject
    return copies


def own_labels(
    atlas: str, subject: str | None, subjects_dir: str | Path | None
) -> tuple[mne.Label, ...] | None:
    """Return an atlas on a subject's own cortex, or None if there is none. Do not modify it."""
    bundled = atlas in fsaverage.BUNDLED_ATLASES
    alike = _FSAVERAGES if fsaverage.is_fsaverage(subject) and not bundled else ()
    for folder in filter(None, (subject_folder(s, subjects_dir) for s in (subject, *alike))):
        annots = [folder / "label" / f"{hemi}.{atlas}.annot" for hemi in fsaverage.HEMIS]
        if all(path.is_file() for path in annots):
            return _read_annot(folder, atlas, tuple(map(stamp, annots)))
    if atlas == "brodmann":
        raise ValueError(
            "Brodmann maps disagree on half the cortex, so name one: 'brodmann_mricron', which "
            f"comes with this package, or {_PALS!r}, which comes with FreeSurfer's fsaverage and "
            "needs subjects_dir."
        )
    if fsaverage.is_fsaverage(subject) and bundled:
        return _bundled_labels(atlas)
    return None


def missing_atlas(atlas: str, subject: str | None, subjects_dir: str | Path | None) -> str:
    """Say which files an atlas needs and which atlases there are."""
    folder = subject_folder(subject, subjects_dir)
    found = {path.name[3:-6] for path in folder.glob("label/lh.*.annot")} if folder else set()
    choices = f" That folder has {sorted(found)}." if found else ""
    return (
        f"Atlas {atlas!r} needs {subject or '<subject>'}/label/lh.{atlas}.annot and "
        f"rh.{atlas}.annot in subjects_dir.{choices} {list(fsaverage.BUNDLED_ATLASES)} come with "
        "this package, on fsaverage."
    )


@lru_cache(maxsize=8)
def _read_annot(folder: Path, atlas: str, version: tuple) -> tuple[mne.Label, ...]:
    labels = mne.read_labels_from_annot(
        folder.name, atlas, subjects_dir=folder.parent, verbose=False
    )
    if atlas == _PALS:
        return _brodmann_areas(labels)
    return tuple(label for label in labels if not _NOT_A_ZONE.match(label.name))


def _brodmann_areas(labels: list[mne.Label]) -> tuple[mne.Label, ...]:
    """Keep the real areas of the PALS annot; its other labels repeat their vertices."""
    areas = {label.name: label for label in labels if re.match(r"Brodmann\.\d", label.name)}
    for hemi in fsaverage.HEMIS:
        # The file may give areas 3 and 33 one colour, so that each is read as both. They lie far
        # apart: 3 in the central sulcus, 33 in front of it in the cingulate gyrus.
        back, front = (areas.get(f"Brodmann.{number}-{hemi}") for number in (3, 33))
        if back and front and np.array_equal(back.vertices, front.vertices):
            y = np.sort(back.pos[:, 1])
            ahead = back.pos[:, 1] > y[np.diff(y).argmax()]
            for label, own in ((back, ~ahead), (front, ahead)):
                label.vertices, label.pos = label.vertices[own], label.pos[own]
                label.values = label.values[own]
    return tuple(areas.values())


@cache
def _bundled_labels(atlas: str) -> tuple[mne.Label, ...]:
    names, colors, zones = fsaverage.bundled_atlas(atlas)
    labels = []
    for side, hemi in enumerate(fsaverage.HEMIS):
        white = fsaverage.cortex(hemi, "white")[0].astype(float) / 1e3
        for zone in np.setdiff1d(zones[side], [-1]):
            vertices = np.flatnonzero(zones[side] == zone)
            label = mne.Label(
                vertices,
                white[vertices],
                hemi=hemi,
                name=f"{names[zone]}-{hemi}",
                subject="fsaverage",
                verbose=False,
            )
            label.color = (*(colors[zone] / 255).tolist(), 1.0)  # An argument loads matplotlib.
            labels.append(label)
    return tuple(sorted(labels, key=lambda label: label.name))


def is_label_volume(zones: object) -> bool:
    """Tell whether zones are given as an image or the path of one."""
    if isinstance(zones, str | Path):
        return _SUFFIX.search(str(zones)) is not None
    return isinstance(zones, SpatialImage)


def look_up_volume(
    volume: str | Path | SpatialImage,
    space: Space,
    subjects_dir: str | Path | None,
) -> tuple[list[str], IntArray, str, bool]:
    """Return zone names, each location's zone, the volume's name, and whether MNI was used."""
    image = read_volume(Path(volume).expanduser()) if isinstance(volume, str | Path) else volume
    path = Path(image.get_filename() or "zones")
    atlas = _SUFFIX.sub("", path.name)
    values = np.squeeze(np.asarray(image.dataobj))
    if values.ndim != 3 or not np.array_equal(values, np.round(values), equal_nan=True):
        raise ValueError(
            f"{path.name} is not a label volume: it must be 3-D and hold one whole number for each "
            "zone, 0 for none. Turn a probabilistic atlas into its most likely labels first."
        )
    values = np.nan_to_num(values)

    world, through_mni = _world_positions(image, path.name, space, subjects_dir)
    found = voxel_values(values, image.affine, world)
    numbers = np.unique(values[values != 0]).astype(int)
    index = np.where(found != 0, np.searchsorted(numbers, found), -1)

    table = _label_names(path, atlas)
    names = [table.get(number, f"{atlas}.{number}") for number in numbers.tolist()]
    return names, index, atlas, through_mni


def _world_positions(
    image: SpatialImage,
    name: str,
    space: Space,
    subjects_dir: str | Path | None,
) -> tuple[FloatArray, bool]:
    """Return the locations in an image's world frame, in mm, and whether that is MNI space."""
    step = _INTO_GREY_MATTER * space.normals
    step[space.n_cortical :] = 0
    space = replace(space, positions=space.positions + step)
    is_mgz = isinstance(image, nib.MGHImage)
    code = 0 if is_mgz else int(image.header["sform_code"] or image.header["qform_code"])
    # The grid speaks only where the header names no space.
    in_mni = code in (_TALAIRACH, *_MNI_CODES) or (
        not is_mgz and code != _SCANNER and _has_mni_grid(image)
    )
    if in_mni or is_fsaverage(space.subject) or not space.subject:
        positions, notes = mni_positions(space, subjects_dir)
        if notes:
            raise ValueError(f"The label volume {name} cannot be used. {notes[0]}")
        if code == _TALAIRACH:
            above, below = positions @ _TO_TALAIRACH_ABOVE.T, positions @ _TO_TALAIRACH_BELOW.T
            return np.where(positions[:, 2:] >= 0, above, below), True
        if in_mni and b"MNI305" in image.header["descrip"].item():
            return positions, True
        if in_mni:
            return apply_trans(MNI305_TO_MNI152, positions), True
        if (is_mgz or code == _SCANNER) and not _centred_at(image, np.zeros(3)):
            raise ValueError(_other_subject(name, space))
        return positions, False

    mri = subject_mri(subject_folder(space.subject, subjects_dir))
    if mri is None and not is_mgz:
        raise ValueError(
            f"The label volume {name} needs {space.subject}/mri/T1.mgz in subjects_dir, to relate "
            "its coordinates to those of the sources."
        )
    frame = nib.load(mri) if mri else image
    if code != _SCANNER and not _centred_at(image, _centre(frame)):
        raise ValueError(_other_subject(name, space))
    to_scanner = frame.affine @ np.linalg.inv(frame.header.get_vox2ras_tkr())
    return apply_trans(to_scanner, 1e3 * in_mri(space.mri_positions)), False


def _has_mni_grid(image: SpatialImage) -> bool:
    corners = apply_trans(image.affine, [[0, 0, 0], np.subtract(image.shape[:3], 1)])
    return bool(np.abs(np.sort(corners, axis=0) - _MNI_BOX).max() < 14)


def _centred_at(image: SpatialImage, point: FloatArray) -> bool:
    return np.allclose(_centre(image), point, atol=3.1)  # mm; resampling moves it by a voxel


def _centre(image: SpatialImage) -> FloatArray:
    return apply_trans(image.affine, np.array(image.shape[:3]) / 2)


def _other_subject(name: str, space: Space) -> str:
    return (
        f"The label volume {name} is not on the MRI of {space.subject!r}, and its header does not "
        "say that it is in MNI space. Use that subject's own volume, or state the space of a NIfTI "
        "image with image.set_sform(image.affine, 'mni') or 'scanner'."
    )


def _label_names(path: Path, atlas: str) -> dict[int, str]:
    """Read the names from a table beside the volume, or else from FreeSurfer's for its volumes."""
    for name in (f"{atlas}.nii.txt", f"{atlas}.txt", f"{atlas}.tsv"):
        if path.is_file() and path.with_name(name).is_file():
            return _read_names(path.with_name(name))
    if re.search("aseg|wmparc", atlas):
        return {number: name for name, number in mne.read_freesurfer_lut()[0].items()}
    return {}


def _read_names(path: Path) -> dict[int, str]:
    """Read rows of a number and a name, in the order of a BIDS header if there is one."""
    names, columns = {}, [0, 1]
    for _, row in read_rows(path):
        cells = [cell for cell in row if cell]
        headers = [cell.lower() for cell in cells]
        if {"index", "name"} <= set(headers):
            columns = [headers.index("index"), headers.index("name")]
        elif len(cells) > max(columns) and re.fullmatch(r"\d+([.,]0*)?", cells[columns[0]]):
            names[int(re.split("[.,]", cells[columns[0]])[0])] = cells[columns[1]]
    return names
