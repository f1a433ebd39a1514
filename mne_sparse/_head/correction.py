"""How real heads differ from the template's boundary element model, and what error remains.

``tools/derive_correction.py`` measures both on segmented heads. They are functions over the
template's scalp, given at the vertices of its mesh, so they serve any cap.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from .._solvers.types import FloatArray
from . import fsaverage
from .geometry import project_on_mesh

FILE = fsaverage.DATA / "correction.npz"


@dataclass(frozen=True)
class Correction:
    """The arrays of the file. Vertices are the scalp's, and lengths are in metres."""

    # The mean real head's potentials are scale * (v + patterns @ filters @ v), for the model's v.
    scale: FloatArray
    patterns: FloatArray  # (n_vertices, n_patterns)
    filters: FloatArray  # (n_patterns, n_vertices)
    site_shift: FloatArray  # (n_vertices, 3): from MNE's 10-05 sites to where caps put them
    # The template is taller than a real head of its size: the logarithms of the usual stretches.
    proportions: FloatArray  # (3,), with a sum of zero
    # What one person's field has besides, relative to its root mean square over a cap.
    misfit: FloatArray  # (n_vertices, n_modes): a root of the covariance of its smooth part
    white_misfit: FloatArray  # The standard deviation of each electrode's own part.
    # A fitted dipole's error along one axis: that which a person's sources share, and its own.
    displacement: FloatArray  # (2,)
    uncorrected_displacement: FloatArray  # (2,): the same in a model without the correction

    def correct(self, weights: FloatArray) -> FloatArray:
        """Turn the weights that interpolate the model's scalp into those of the mean real head."""
        return self.scale * (weights + weights @ self.patterns @ self.filters)

    def misfit_covariance(self, electrodes: FloatArray) -> FloatArray:
        """Return the covariance of the error of an average-referenced field of unit norm."""
        smooth = project_on_mesh(electrodes, *fsaverage.scalp_mesh()) @ self.misfit
        root = np.hstack([smooth, self.white_misfit * np.eye(len(electrodes))])
        root -= root.mean(axis=0)
        return root @ root.T / len(electrodes)


def load_correction() -> Correction:
    """Return the correction that comes with the package."""
    return _read(FILE)


@cache
def _read(path: Path) -> Correction:
    with np.load(path) as file:
        return Correction(**{name: array.astype(float) for name, array in file.items()})
