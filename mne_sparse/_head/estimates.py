"""From arrays to MNE's estimates, and from any solver's estimate back to a :class:`Space`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from scipy.spatial import KDTree

from .._solvers.types import FloatArray, IntArray
from .._utils.memory import check_memory
from . import fsaverage
from .fsaverage import subject_folder
from .geometry import fit_similarity
from .space import Space

Estimate = Any  # One of MNE's six source estimate classes.

_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}


class _PartialVolume:
    """MNE's image needs every vertex: it fails on none, and fills the brain with a single one."""

    def as_volume(self: Any, src: mne.SourceSpaces, *args: Any, **kwargs: Any) -> Any:
        vertices = [s["vertno"] for s in src]
        rows = [np.isin(*pair) for pair in zip(vertices, self.vertices, strict=True)]
        data = np.zeros((sum(map(len, vertices)), *self.data.shape[1:]))
        data[np.concatenate(rows)] = self.data
        make = _CLASSES["volume"][data.ndim == 3]
        full = make(data, vertices, self.tmin, self.tstep, self.subject)
        return full.as_volume(src, *args, **kwargs)


class VolSourceEstimate(_PartialVolume, mne.VolSourceEstimate):
    """A volume estimate with one vertex or none."""


class VolVectorSourceEstimate(_PartialVolume, mne.VolVectorSourceEstimate):
    """A vector volume estimate with one vertex or none."""


_PARTIAL_VOLUMES = (VolSourceEstimate, VolVectorSourceEstimate)


def main_orientations(vectors: FloatArray) -> FloatArray:
    """Return the main axis of each moment (n, 3, n_times); its largest swing is positive."""
    axes = np.linalg.eigh(vectors @ vectors.transpose(0, 2, 1))[1][..., -1]
    signed = np.einsum("ni,nit->nt", axes, vectors)
    return axes * np.where(signed.max(1) >= -signed.min(1), 1, -1)[:, None]


def check_output(space: Space, pick_ori: str | None, full: bool, n_times: int) -> None:
    """Refuse an estimate that cannot be made."""
    if pick_ori not in (None, "normal", "vector"):
        raise ValueError(f"pick_ori must be None, 'normal' or 'vector', got {pick_ori!r}.")
    if pick_ori == "normal" and (space.kind == "mixed" or not space.has_normals):
        raise ValueError(
            "pick_ori='normal' needs cortical normals, which volume sources lack. Use "
            "pick_ori=None or 'vector'."
        )
    if full:
        check_memory(
            8.0 * len(space.positions) * n_times * (3 if pick_ori == "vector" else 1),
            f"A full estimate of {len(space.positions)} sources and {n_times} samples",
            "Use full=False, a shorter window (tmin, tmax) or a lower sampling rate.",
        )


def make_estimate(
    space: Space, active: IntArray, data: FloatArray, tmin: float, tstep: float, full: bool = False
) -> Estimate:
    """Wrap scalar (n_active, n_times) or vector (n_active, 3, n_times) data."""
    if full:
        rows, data = data, np.zeros((len(space.positions), *data.shape[1:]))
        data[active] = rows
        vertices = [v.copy() for v in space.vertices]
    else:
        ends = np.cumsum([0] + [len(v) for v in space.vertices])
        vertices = [
            v[active[(active >= start) & (active < stop)] - start]
            for v, start, stop in zip(space.vertices, ends[:-1], ends[1:], strict=True)
        ]
    make = _CLASSES[space.kind][data.ndim == 3]
    if space.kind == "volume" and len(data) < 2:
        make = _PARTIAL_VOLUMES[data.ndim == 3]
    return make(data, vertices, tmin, tstep, space.subject)


def project(
    vectors: FloatArray, main: FloatArray, normals: FloatArray, pick_ori: str | None
) -> FloatArray:
    """Return the component of head-frame moments (n, 3, ...) that ``pick_ori`` names."""
    if pick_ori == "vector":
        return vectors.copy()
    return np.einsum("ni,ni...->n...", normals if pick_ori == "normal" else main, vectors)


def space_of(src: mne.SourceSpaces | mne.Forward, subjects_dir: str | Path | None) -> Space:
    """Describe a source space. Its transform to the MRI is NaN where that cannot be known."""
    if isinstance(src, mne.Forward):
        return Space.from_forward(src)
    if not isinstance(src, mne.SourceSpaces):
        raise TypeError(
            f"src must be a source space, such as forward['src'], or a forward; got "
            f"{type(src).__name__}."
        )
    space = Space(
        kind=src.kind,
        subject=src[0].get("subject_his_id"),
        vertices=[np.array(part["vertno"], int) for part in src],
        positions=np.vstack([part["rr"][part["vertno"]] for part in src]).astype(float),
        normals=np.vstack([part["nn"][part["vertno"]] for part in src]).astype(float),
        mri_head=np.eye(4),
    )
    if src[0]["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        return space
    return replace(space, mri_head=_recover_mri_head(src, space.subject, subjects_dir))


def _recover_mri_head(
    src: mne.SourceSpaces, subject: str | None, subjects_dir: str | Path | None
) -> FloatArray:
    """Find the transform that a forward applied to its source space, which does not record it."""
    part, folder = src[-1], subject_folder(subject, subjects_dir)
    if part["type"] == "vol":
        voxels = np.unravel_index(np.arange(part["np"]), part["shape"], order="F")
        original = apply_trans(part["src_mri_t"], np.column_stack(voxels))
    elif part["type"] == "surf" and fsaverage.is_fsaverage(subject):
        original = fsaverage.cortex("rh", "white")[0] / 1e3
    elif part["type"] == "surf" and folder and (folder / "surf" / "rh.white").is_file():
        original = mne.read_surface(folder / "surf" / "rh.white", verbose=False)[0] / 1e3
    else:
        return np.full((4, 4), np.nan)
    n_common = min(len(original), len(part["rr"]))
    original, in_head = original[:n_common].astype(float), part["rr"][:n_common].astype(float)
    affine = fit_similarity(original, in_head)
    misfit = np.median(np.linalg.norm(apply_trans(affine, original) - in_head, axis=1))
    return affine if misfit < 0.003 else np.full((4, 4), np.nan)


def locate(stc: Estimate, space: Space) -> IntArray:
    """Return the location of each row of an estimate."""
    if not all(hasattr(stc, name) for name in ("vertices", "data", "tstep")):
        raise TypeError(
            f"stc must be a source estimate, such as fit.stc, got {type(stc).__name__}."
        )
    if not fsaverage.same_cortex(stc.subject, space.subject):
        raise ValueError(
            f"stc belongs to subject {stc.subject!r} but src to {space.subject!r}. Give the source "
            "space of the forward that the estimate came from."
        )
    if len(stc.vertices) != len(space.vertices) or not all(
        np.isin(used, known).all() for used, known in zip(stc.vertices, space.vertices, strict=True)
    ):
        raise ValueError(
            "stc has vertices that src lacks. Give the source space of the forward that the "
            "estimate came from."
        )
    if not np.isfinite(stc.data).all():
        raise ValueError("stc holds NaN or infinity. Check the data that it came from.")
    starts = np.cumsum([0, *map(len, space.vertices[:-1])])
    parts = zip(starts, space.vertices, stc.vertices, strict=True)
    return np.concatenate([start + np.searchsorted(known, used) for start, known, used in parts])


def hemispheres(space: Space) -> list[tuple[str, slice, IntArray]]:
    """Return each hemisphere's name, its rows among the locations, and its vertices."""
    left, right = space.vertices[:2]
    return [("lh", slice(len(left)), left), ("rh", slice(len(left), space.n_cortical), right)]


def coarse_vertices(hemi: str, vertices: IntArray, mri_positions: FloatArray) -> IntArray:
    """Replace the vertices of fsaverage that fsaverage5 lacks by the nearest that it has."""
    finer, coarse = vertices >= fsaverage.N_VERTICES, vertices.copy()
    if finer.any():
        mesh = KDTree(fsaverage.cortex(hemi, "white")[0])
        coarse[finer] = mesh.query(1e3 * in_mri(mri_positions[finer]))[1]
    return coarse


def in_mri(positions: FloatArray) -> FloatArray:
    """Return MRI positions, or refuse those of a space whose transform is unknown."""
    if np.isnan(positions).any():
        raise ValueError(
            "The source space does not say where it lies in the MRI. Give the forward in its place."
        )
    return positions
