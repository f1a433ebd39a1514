"""A forward's source space as arrays: its locations, the axes of its moments, and its mesh."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import KDTree

from .._solvers.types import Cortex, FloatArray, IntArray
from .._utils.notes import Notes


@dataclass(frozen=True)
class Space:
    """Candidate locations, in the order of the forward's columns."""

    kind: str  # "surface", "volume", "discrete" or "mixed"
    subject: str | None  # FreeSurfer's
    vertices: list[IntArray]  # Of each source space; cortex comes first, left before right.
    positions: FloatArray  # (n_locations, 3), head frame, metres
    normals: FloatArray  # (n_locations, 3), head frame. They mean nothing in a volume.
    mri_head: FloatArray  # (4, 4), from the MRI (surface RAS) frame to the head frame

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
        left, right = (own.mean(0) for own in np.split(self.positions[: self.n_cortical], [n_left]))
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


def make_cortex(src: mne.SourceSpaces, space: Space, axes: FloatArray) -> Cortex | None:
    """Describe the cortical locations, whose gain columns point along ``axes``."""
    if not space.n_cortical:
        return None
    sums, edges, offset = [], [], 0
    for hemi in src[:2]:
        if size := len(hemi["vertno"]):
            pairs = _edges(hemi["tris"])
            vertex, owner, share = _territories(hemi, pairs)
            x, y, z = nn = hemi["nn"].take(vertex, 0).T.copy()
            terms = [1, *nn, x * x, x * y, x * z, y * y, y * z, z * z]
            sums.append([np.bincount(owner, share * term, size) for term in terms])
            edges.append(offset + _neighbours(hemi, pairs, vertex, owner))
            offset += size
    totals, normals = np.hstack(sums, dtype=float), space.normals[:offset]
    weight, flux = totals[0], totals[1:4].T.copy()
    scatter = (totals[[4, 5, 6, 5, 7, 8, 6, 8, 9]] / weight).T.reshape(-1, 3, 3).copy()
    axes = axes[:offset]
    if axes.shape[1] == 1 or not np.array_equal(axes, np.broadcast_to(np.eye(3), axes.shape)):
        normals, flux = (np.einsum("noi,ni->no", axes, x) for x in (normals, flux))
        scatter = axes @ scatter @ axes.transpose(0, 2, 1)
    return Cortex(normals, flux, scatter, weight, np.vstack(edges))


def _edges(tris: IntArray) -> IntArray:
    """Return the directed edges of a mesh, shape (2, n); a closed mesh gives each both ways."""
    pairs = np.empty((2, 3, len(tris)), np.intp)
    pairs[0] = tris.T
    pairs[1, :2], pairs[1, 2] = pairs[0, 1:], pairs[0, 0]
    return pairs.reshape(2, -1)


def _territories(hemi: dict, pairs: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Share out the surface's vertices among the locations that are fewest edges away."""
    vertex, owner = hemi["vertno"], np.arange(len(hemi["vertno"]))
    found = [(vertex, owner, np.ones(len(vertex)))]
    label = np.full(hemi["np"], -1)
    label[vertex] = owner
    # A forward cut down to a label must not inherit the rest of the hemisphere.
    spacing = np.sqrt(hemi["np"] / max(len(vertex), _n_grid(hemi)))
    for _ in range(int(np.ceil(0.7 * spacing))):
        if label.min() >= 0:
            break
        inside, outside = (label >= 0).take(pairs)
        start, end = pairs.take(np.flatnonzero(inside > outside), axis=1)
        found.append((end, label[start], 1 / np.bincount(end)[end] if len(end) else np.zeros(0)))
        label[end] = label[start]
    vertex, owner, share = (np.concatenate(x) for x in zip(*found, strict=True))
    return vertex, owner, share


def _n_grid(hemi: dict) -> float:
    """Estimate how many locations the whole hemisphere would have at this grid's density."""
    tris = hemi.get("use_tris")
    if tris is not None and len(tris) > 1.8 * len(hemi["vertno"]):
        return len(tris) / 2
    points = hemi["rr"][hemi["vertno"]]
    if len(points) < 4:
        return hemi["np"]
    gap = np.median(KDTree(points).query(points[::10], 4)[0][:, 3])
    a, b = hemi["rr"][_edges(hemi["tris"][::50])]
    return hemi["np"] * (np.median(np.linalg.norm(a - b, axis=1)) / gap) ** 2


def _neighbours(hemi: dict, pairs: IntArray, vertex: IntArray, owner: IntArray) -> IntArray:
    """Return the pairs of locations whose territories touch."""
    label = np.full(hemi["np"], -1)
    label[vertex] = owner
    a, b = label.take(pairs)
    touch = np.flatnonzero((a >= 0) & (b > a))
    size = len(hemi["vertno"])
    keys = np.sort(a[touch] * size + b[touch])
    return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], size))
