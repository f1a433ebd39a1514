"""Where each location lies and what it is called: MNI305, the scanner, lobes and structures."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
from mne.transforms import apply_trans
from nibabel.spatialimages import SpatialImage

from .._solvers.types import FloatArray, IntArray
from .fsaverage import is_fsaverage, is_its_trans, stamp, subject_folder
from .space import Space

# The lobes of Desikan et al.'s atlas, as FreeSurfer groups them. Files hold indices: only append.
_LOBES = {
    "frontal": "superiorfrontal rostralmiddlefrontal caudalmiddlefrontal parsopercularis "
    "parstriangularis parsorbitalis lateralorbitofrontal medialorbitofrontal precentral "
    "paracentral frontalpole",
    "parietal": "superiorparietal inferiorparietal supramarginal postcentral precuneus",
    "temporal": "superiortemporal middletemporal inferiortemporal bankssts fusiform "
    "transversetemporal entorhinal temporalpole parahippocampal Hippocampus Amygdala",
    "occipital": "lateraloccipital lingual cuneus pericalcarine",
    "cingulate": "rostralanteriorcingulate caudalanteriorcingulate posteriorcingulate "
    "isthmuscingulate",
    "insula": "insula",
}
LOBES = list(_LOBES)

SEGMENTATION = "aseg"
_PAIRED = "Hippocampus Amygdala Thalamus Thalamus-Proper Caudate Putamen Pallidum Accumbens-area"
_PAIRED += " VentralDC Cerebellum-Cortex Cerebellum-White-Matter"
_DEEP = {f"{side}-{name}" for side in ("Left", "Right") for name in _PAIRED.split()}
_DEEP.add("Brain-Stem")


@dataclass(frozen=True)
class Anatomy:
    """The locations of a source space, with their coordinates and names."""

    space: Space
    mni: FloatArray  # (n_locations, 3), mm
    zone_names: list[str]
    zone_index: IntArray  # (n_locations,), -1 for none
    atlas: str
    subjects_dir: str | None
    unzoned: IntArray  # Locations in no zone, which carry the name of the nearest.
    lobe_index: IntArray  # (n_locations,), into LOBES; -1 for none
    mri_scanner: FloatArray | None = None  # From surface RAS to scanner RAS, in mm.
    n_structures: int = 0  # So many of the last zones are from the segmentation, not the atlas.

    def atlas_of(self, zone: int) -> str:
        """Return where a zone's name comes from."""
        return SEGMENTATION if zone >= len(self.zone_names) - self.n_structures else self.atlas

    @property
    def sides(self) -> IntArray:
        """Each location's hemisphere: -1 for left, 1 for right, 0 if unknown."""
        sides, n_cortical = np.sign(np.nan_to_num(self.mni[:, 0])), self.space.n_cortical
        sides[:n_cortical] = np.where(np.arange(n_cortical) < len(self.space.vertices[0]), -1, 1)
        for zone in range(len(self.zone_names) - self.n_structures, len(self.zone_names)):
            if side := {"Left": -1, "Right": 1}.get(self.zone_names[zone].partition("-")[0]):
                sides[self.zone_index == zone] = side
        return sides.astype(int)

    def with_points(self, mni: FloatArray) -> "Anatomy":
        """Return the template's anatomy with more locations, at MNI positions and in no zone."""
        space, none = self.space, np.full(len(mni), -1)
        scale = np.ones(3)
        if np.isfinite(self.mni).all() and self.mni.any(0).all():  # The template may be scaled.
            scale = np.linalg.norm(1e3 * space.mri_positions, axis=0)
            scale /= np.linalg.norm(self.mni, axis=0)
        points = apply_trans(space.mri_head, scale * mni / 1e3)
        return replace(
            self,
            space=replace(space, positions=np.vstack([space.positions, points])),
            mni=np.vstack([self.mni, mni]),
            zone_index=np.r_[self.zone_index, none],
            lobe_index=np.r_[self.lobe_index, none],
        )

    @property
    def scanner(self) -> FloatArray:
        """Each location in scanner RAS, in mm; NaN without the subject's MRI."""
        if self.mri_scanner is None:
            return np.full(self.mni.shape, np.nan)
        return apply_trans(self.mri_scanner, 1e3 * self.space.mri_positions)


def lobe_index(zone_names: list[str], zone_index: IntArray) -> IntArray:
    """Return each location's lobe, from its zone in aparc or its deep structure."""
    lobe_of = {zone: i for i, zones in enumerate(_LOBES.values()) for zone in zones.split()}
    bare = (re.sub("^(Left|Right)-|-[lr]h$", "", name) for name in zone_names)
    return np.array([*(lobe_of.get(name, -1) for name in bare), -1])[zone_index]


def scanner_transform(subject: str | None, subjects_dir: str | Path | None) -> FloatArray | None:
    """Return the transform from a subject's surface RAS to scanner RAS, if there is an MRI."""
    if (path := subject_mri(subject_folder(subject, subjects_dir))) is None:
        return None
    header = nib.load(path).header
    return header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr().astype(float))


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


def deep_structures(
    space: Space, src: mne.SourceSpaces, subjects_dir: str | Path | None
) -> tuple[list[str], IntArray]:
    """Return the structures that hold a location off the cortex, and each location's or -1.

    A source space that was made for one structure says so itself. Any other is looked up.
    """
    names = np.full(len(space.positions), "", object)
    if space.n_cortical < len(names):
        names[space.n_cortical :] = _looked_up(space, subjects_dir)[space.n_cortical :]
    ends = np.cumsum([len(own) for own in space.vertices])
    for own, end in zip(src, ends, strict=True):
        if own.get("seg_name") in _DEEP:
            names[end - len(own["vertno"]) : end] = own["seg_name"]
    found, index = np.unique(np.append(names, ""), return_inverse=True)
    return found[1:].tolist(), index[:-1] - 1


def _looked_up(space: Space, subjects_dir: str | Path | None) -> np.ndarray:
    """Return the deep structure at each location, or an empty string."""
    folder, names = subject_folder(space.subject, subjects_dir), np.full(len(space.positions), "")
    paths = [folder / "mri" / name for name in ("aseg.mgz", "aparc+aseg.mgz")] if folder else []
    if (path := next(filter(Path.is_file, paths), None)) is None:
        return names
    image = read_volume(path)
    to_mri = image.header.get_vox2ras_tkr()
    numbers = voxel_values(np.asarray(image.dataobj), to_mri, 1e3 * space.mri_positions)
    table = {number: name for name, number in mne.read_freesurfer_lut()[0].items() if name in _DEEP}
    return np.array([table.get(number, "") for number in numbers.tolist()], object)


def read_volume(path: Path) -> SpatialImage:
    """Read a volume of label numbers."""
    if not path.is_file():
        raise FileNotFoundError(f"The label volume {path} does not exist. Check the path.")
    try:
        image = nib.load(path)
        image.dataobj[..., -1]  # A file that was cut short fails only here.
    except (nib.filebasedimages.ImageFileError, OSError, EOFError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not a readable NIfTI or MGZ file ({error}). Restore it, or remove it."
        ) from error
    return image


def voxel_values(values: np.ndarray, affine: FloatArray, points: FloatArray) -> IntArray:
    """Return the number in the voxel nearest to each point, or 0 outside the volume."""
    voxels = np.round(apply_trans(np.linalg.inv(affine), points))
    inside = np.all((voxels >= 0) & (voxels < values.shape[:3]), axis=1)
    numbers = np.zeros(len(points), int)
    numbers[inside] = values[tuple(voxels[inside].astype(int).T)].ravel()
    return numbers
