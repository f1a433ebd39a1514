"""The EEG fields of what a cortex leaves out: deep structures, the heart, neck and eyes."""

import numpy as np

from .._solvers.types import BoolArray, FloatArray
from . import fsaverage
from .fsaverage import load_correction
from .geometry import project_on_mesh

_RIGHT = {
    "cerebellum": [(12, -62, -25), (28, -58, -30), (25, -75, -35), (40, -62, -38), (20, -62, -48)],
    "deep grey matter": [(11, -18, 7), (22, 2, 0)],
}
#: A coarse grid in each deep structure, in MNI millimetres. The EEG resolves no more at that depth.
DEEP = {"brainstem": np.array([(0, -22, -12), (0, -26, -30), (0, -35, -45), (0, -41, -58)])} | {
    f"{side} {name}": np.multiply(sites, (sign, 1, 1))
    for name, sites in _RIGHT.items()
    for side, sign in (("left", -1), ("right", 1))
}
#: Places outside the skull, whose fields are those of dipoles in an unbounded conductor.
_OUTSIDE = {
    "heart": np.array([(-20, 10, -350)]),
    "neck": np.array([(-40, -80, -100), (40, -80, -100)]),
}
# The right eye from the centre of the head, in units of the head's radius.
_EYE = np.array([0.33, 0.72, -0.36])
# The change of each eye's dipole. A vertical eye movement looks much like a blink.
_MOMENTS = {"blink": (0.0, 0.6, 0.8), "eye movement": (1.0, 0.0, 0.0)}
# How far a dipole is moved to find the ways in which its field may be off, in head radii.
_DOUBT = 0.15


def fields_elsewhere(electrodes: FloatArray) -> dict[str, FloatArray]:
    """Return the fields (n_sites, 3, n_electrodes) of each, for electrodes in MRI metres."""
    weights = project_on_mesh(electrodes, *fsaverage.scalp_mesh()).toarray()
    gain = fsaverage.scalp_gain(
        load_correction().correct(weights), np.vstack([*DEEP.values()]) / 1e3
    )
    ends = np.cumsum([len(sites) for sites in DEEP.values()])
    fields = dict(zip(DEEP, np.split(gain.T.reshape(ends[-1], 3, -1), ends[:-1]), strict=True))
    for name, sites in _OUTSIDE.items():
        offsets = electrodes.T - sites[:, :, None] / 1e3
        fields[name] = offsets / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3
    return fields


def ocular_fields(sensors: FloatArray, is_eeg: BoolArray) -> dict[str, FloatArray]:
    """Return each artefact's field, followed by its likely errors: shape (n, n_channels).

    ``sensors`` holds every channel's position in the head frame. The eyes lie outside the skull,
    so dipoles in an unbounded conductor describe them well. MEG channels get zeros.
    """
    points = sensors[is_eeg]
    if len(points) < 8 or not is_eeg.all():
        return {}
    design = np.c_[2 * points, np.ones(len(points))]
    solution = np.linalg.lstsq(design, np.sum(points**2, axis=1))[0]
    radius = np.sqrt(solution[3] + solution[:3] @ solution[:3])
    if not 0.04 < radius < 0.13:
        return {}
    points = (points - solution[:3]) / radius

    def lead(shift: FloatArray) -> FloatArray:
        offsets = points - ((_EYE + shift) * [[-1, 1, 1], [1, 1, 1]])[:, None]
        fields = offsets / np.maximum(np.linalg.norm(offsets, axis=2, keepdims=True), 0.3) ** 3
        return (fields - fields.mean(1, keepdims=True)).transpose(0, 2, 1)

    eyes, fields = lead(np.zeros(3)), {}
    for name, moment in _MOMENTS.items():
        own = moment @ eyes
        moved = np.vstack([moment @ lead(_DOUBT * axis) - own for axis in np.eye(3)])
        fields[name] = np.vstack([own.sum(0), 2 * eyes.reshape(6, -1), 4 * moved])
    return fields
