"""A result's probability maps as one volume on the MRI."""

from os import PathLike
from typing import Any

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from .._head.anatomy import subject_mri
from .._head.estimates import in_mri
from .._head.fsaverage import is_fsaverage, subject_folder
from .._solvers.types import DEEP, FloatArray, Source
from .._utils.files import replacing
from .._utils.notes import Notes
from .file import check_target
from .result import Result

# From the voxels of FreeSurfer's 1 mm grid to surface RAS, which for fsaverage is MNI305.
_CONFORMED = np.array([[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]], float)
_FAINT = 0.01  # of a map's peak
_WIDEST = 8.0  # mm, the standard deviation with which a location is painted
_BELOW = 0.99  # of a row's peak, which keeps the peak in one place


def write_nifti(
    result: Result[Any], fname: str | PathLike[str], source: int | None, overwrite: bool
) -> None:
    """Write the map of one row, or of all. The file is either whole or untouched."""
    if not str(fname).endswith((".nii", ".nii.gz")):
        raise ValueError(f"The name of a NIfTI file ends in .nii or .nii.gz, unlike {fname}.")
    path, sources = check_target(fname, overwrite), result.sources
    if source is not None:
        if not isinstance(source, int | np.integer) or not 0 <= source < len(sources):
            raise ValueError(
                f"source must be None or one of the table's {len(sources)} rows, got {source!r}."
            )
    shape, to_surface, affine, frame = _grid(result)
    (placed, at), volume = result.placed(), np.zeros(shape, np.float32)
    every = placed.mni if frame == "template" else 1e3 * placed.space.mri_positions
    points = in_mri(every)[: len(result.anatomy.mni)]
    gaps = KDTree(points).query(points[:: 1 + len(points) // 2000], 2)[0][:, 1]
    width = float(np.clip(0.75 * np.median(gaps), 1.5, _WIDEST))  # mm, to fill the gaps
    height = 1 / _BELOW
    for row in range(len(sources)) if source is None else [source]:
        own = sources[row]
        height = np.fmin(_BELOW * height, max(own.confidence, _FAINT))
        if own.kind == DEEP:
            _paint(volume, to_surface, every[at[row]], height, _WIDEST)
            continue
        values = height * _relative(own, len(points))
        for location in np.flatnonzero(values >= _FAINT * height):
            _paint(volume, to_surface, points[location], values[location], width)
    image = nib.Nifti1Image(volume, affine)
    image.set_sform(affine, frame)
    image.set_qform(affine, frame)
    image.header.set_xyzt_units("mm")
    where = " in MNI305" * (frame == "template")  # NIfTI's code "mni" stands for MNI152.
    image.header["descrip"] = f"mne-sparse: relative source probability{where}. Research use only."
    with replacing(path) as partial:
        image.to_filename(partial)


def _relative(source: Source, n_locations: int) -> FloatArray:
    """Return a source's probability over that of its reported location, which is the peak."""
    values = np.zeros(n_locations)
    if source.probability is None or not source.probability[source.location]:
        values[source.members] = 0.5
    else:
        values = np.minimum(source.probability / source.probability[source.location], _BELOW)
    values[source.location] = 1
    return values


def _grid(result: Result[Any]) -> tuple[tuple[int, ...], FloatArray, FloatArray, str]:
    """Return the shape, the maps from voxels to surface RAS and to the world, and that world."""
    anatomy, shape = result.anatomy, (256, 256, 256)
    is_scaled = result.settings.get("template") and np.isfinite(anatomy.mni).all()
    if is_fsaverage(anatomy.space.subject) or is_scaled:
        return shape, _CONFORMED, _CONFORMED, "template"
    if anatomy.mri_scanner is None:
        Notes().warn(
            "The subject's MRI is unknown, so the volume is in the source space's own frame "
            "and will not line up with a scan. Fit with a subjects_dir that holds "
            f"{anatomy.space.subject or '<subject>'}/mri/T1.mgz."
        )
        return shape, _CONFORMED, _CONFORMED, "aligned"
    to_surface = _CONFORMED
    try:
        path = subject_mri(subject_folder(anatomy.space.subject, anatomy.subjects_dir))
    except FileNotFoundError:  # A fit that was copied elsewhere still knows the scanner's frame.
        path = None
    if path is not None:
        header = nib.load(path).header
        shape, to_surface = header.get_data_shape()[:3], header.get_vox2ras_tkr().astype(float)
    return shape, to_surface, anatomy.mri_scanner @ to_surface, "scanner"


def _paint(
    volume: FloatArray, to_surface: FloatArray, point: FloatArray, value: float, width: float
) -> None:
    """Raise a volume to a Gaussian whose peak is the voxel nearest to a point."""
    centre = np.round(nib.affines.apply_affine(np.linalg.inv(to_surface), point)).astype(int)
    sizes = nib.affines.voxel_sizes(to_surface)
    reach = np.ceil(3 * width / sizes).astype(int)
    low, high = np.clip([centre - reach, centre + reach + 1], 0, volume.shape)
    box = tuple(slice(a, b) for a, b in zip(low, high, strict=True))
    x, y, z = (
        np.exp(-0.5 * ((steps - middle) * size / width) ** 2)
        for steps, middle, size in zip(np.ogrid[box], centre, sizes, strict=True)
    )
    volume[box] = np.maximum(volume[box], value * x * y * z)
