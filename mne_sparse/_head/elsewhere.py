"""The template's EEG fields of what its cortex leaves out: deep structures, the heart, the neck."""

import numpy as np

from .._solvers.types import FloatArray
from . import fsaverage
from .correction import load_correction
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
