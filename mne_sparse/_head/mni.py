"""MNI305 coordinates of source locations."""

from functools import lru_cache
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans

from .._solvers.types import FloatArray
from .fsaverage import is_fsaverage, is_its_trans
from .space import Space
from .subject import stamp, subject_folder


def mni_positions(space: Space, subjects_dir: str | Path | None) -> tuple[FloatArray, list[str]]:
    """Return each location's MNI305 position in mm, or NaN and a note on what would give it."""
    positions = space.mri_positions
    unknown = np.full_like(positions, np.nan)
    if not space.subject and not is_its_trans(space.mri_head):
        return unknown, [
            "MNI coordinates are unknown, as the source space belongs to no MRI subject. A "
            "forward made on a FreeSurfer subject would give them."
        ]
    if np.isnan(positions).any():
        return unknown, [
            "MNI coordinates are unknown, as the source space does not say where it lies in the "
            "MRI. Give the forward in place of its source space."
        ]
    if not space.subject or is_fsaverage(space.subject):
        return 1e3 * positions, []
    folder = subject_folder(space.subject, subjects_dir)
    if folder is not None:
        transform = folder / "mri" / "transforms" / "talairach.xfm"
        if transform.is_file() and subject_mri(folder):
            return 1e3 * apply_trans(_mri_to_mni(folder, stamp(transform)), positions), []
    return unknown, [
        f"MNI coordinates are unknown. {space.subject}/mri/transforms/talairach.xfm and "
        f"{space.subject}/mri/T1.mgz in subjects_dir would give them."
    ]


def subject_mri(folder: Path | None) -> Path | None:
    """Return the MRI that defines a subject's frames, if there is one."""
    paths = [folder / "mri" / name for name in ("T1.mgz", "orig.mgz")] if folder else []
    return next((path for path in paths if path.is_file()), None)


@lru_cache(maxsize=16)
def _mri_to_mni(folder: Path, version: tuple[int, int]) -> FloatArray:
    return mne.read_talxfm(folder.name, folder.parent, verbose=False)["trans"]
