"""The part of a forward's source space that a result needs, and the axes of its moments."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF

from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes


@dataclass(frozen=True)
class Space:
    """Candidate locations, in the order of the forward's columns.

    Attributes
    ----------
    kind : str
        ``"surface"``, ``"volume"``, ``"discrete"`` or ``"mixed"``.
    subject : str | None
        The FreeSurfer subject.
    vertices : list of ndarray
        Vertex numbers of each source space; cortex comes first, left before right.
    positions : ndarray, shape (n_locations, 3)
        Head frame, metres.
    normals : ndarray, shape (n_locations, 3)
        Head frame. They mean nothing in a volume.
    mri_head : ndarray, shape (4, 4)
        Transform from the MRI (surface RAS) frame to the head frame.
    """

    kind: str
    subject: str | None
    vertices: list[IntArray]
    positions: FloatArray
    normals: FloatArray
    mri_head: FloatArray

    @classmethod
    def from_forward(cls, forward: mne.Forward) -> "Space":
        """Describe the locations of a forward."""
        src = forward["src"]
        if forward["coord_frame"] != FIFF.FIFFV_COORD_HEAD:
            raise ValueError(
                "forward is not in head coordinates. Recompute it with mne.make_forward_solution."
            )
        if forward["surf_ori"] or mne.forward.is_fixed_orient(forward):
            step = 1 if mne.forward.is_fixed_orient(forward) else 3
            normals = forward["source_nn"][step - 1 :: step]
        else:
            normals = np.vstack([_normals(s) for s in src])
        return cls(
            kind=src.kind,
            subject=src[0].get("subject_his_id"),
            vertices=[np.array(s["vertno"], int) for s in src],
            positions=np.array(forward["source_rr"], float),
            normals=np.array(normals, float),
            mri_head=np.array(forward["mri_head_t"]["trans"], float),
        )

    @property
    def n_cortical(self) -> int:
        """The number of locations on the cortical surface."""
        if self.kind not in ("surface", "mixed"):
            return 0
        return sum(len(v) for v in self.vertices[:2])

    @property
    def has_normals(self) -> bool:
        """Whether the normals mean something. Those of a grid all point the same way."""
        return self.kind != "volume" and (
            len(self.normals) == 1 or not np.allclose(self.normals, self.normals[0])
        )

    @property
    def midline(self) -> FloatArray:
        """The plane between the hemispheres: its normal, to the right, and its offset along it."""
        n_left = len(self.vertices[0])
        if not 0.8 < n_left / max(self.n_cortical - n_left, 1e-9) < 1.25:
            return np.r_[1.0, 0, 0, 0]  # The head frame's own, through the nasion.
        left, right = (
            self.positions[:n_left].mean(0),
            self.positions[n_left : self.n_cortical].mean(0),
        )
        normal = (right - left) / np.linalg.norm(right - left)
        return np.r_[normal, normal @ (left + right) / 2]

    @property
    def mri_positions(self) -> FloatArray:
        """Positions in the MRI (surface RAS) frame, metres."""
        return mne.transforms.apply_trans(np.linalg.inv(self.mri_head), self.positions)


def _normals(space: dict) -> FloatArray:
    """Return the normals that ``convert_forward_solution`` uses: patch averages if known."""
    if space.get("patch_inds") is None or space.get("nearest") is None:
        return space["nn"][space["vertno"]]
    sums = [np.bincount(space["nearest"], nn, space["np"]) for nn in space["nn"].T]
    normals = np.column_stack(sums)[space["vertno"]]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


@dataclass(frozen=True)
class Orientation:
    """The head-frame direction of each gain column, and its prior standard deviation."""

    axes: FloatArray  # (n_locations, n_orient, 3)
    scale: FloatArray | None
    loose: float
    _rotation: FloatArray | None = None  # From the forward's own axes, if they are others.

    @classmethod
    def of(
        cls, forward: mne.Forward, space: Space, loose: float | str, notes: Notes
    ) -> "Orientation":
        """Return the axes that ``loose`` asks for."""
        n_locations = len(space.positions)
        axes = np.asarray(forward["source_nn"], float).reshape(n_locations, -1, 3)
        if axes.shape[1] == 1:
            if loose not in ("auto", 0):
                raise ValueError(
                    f"loose={loose} needs a free-orientation forward, but this one is fixed. Use "
                    "loose='auto', or mne.convert_forward_solution(forward, force_fixed=False)."
                )
            if not space.has_normals:
                notes.warn(
                    "forward fixes every source of a grid in the same direction. Unless that is "
                    "meant, use mne.convert_forward_solution(forward, force_fixed=False)."
                )
            return cls(axes, None, 0.0)
        if isinstance(loose, str) or loose == 1:
            return cls(axes, None, 1.0)
        if not space.has_normals or (space.kind == "mixed" and loose == 0):
            raise ValueError(
                f"loose={loose} ties sources to cortical normals, which the volume sources of this "
                "forward lack. Use loose=1."
            )
        frames = space.normals[:, None] if loose == 0 else _frames(space.normals)
        scale = np.ones((n_locations, 3))
        scale[: space.n_cortical or n_locations, :2] = np.sqrt(loose)
        return cls(frames, scale if loose else None, float(loose), axes @ frames.transpose(0, 2, 1))

    def express(self, gain: FloatArray) -> FloatArray:
        """Express some rows of the forward's gain in these axes."""
        if self._rotation is None:
            return gain
        blocks = gain.reshape(len(gain), -1, 3).transpose(1, 0, 2)
        return (
            (blocks @ self._rotation.astype(gain.dtype)).transpose(1, 0, 2).reshape(len(gain), -1)
        )


def _frames(normals: FloatArray) -> FloatArray:
    """Complete each normal to an orthonormal frame in which it comes last."""
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(normals, first), normals], axis=1)
