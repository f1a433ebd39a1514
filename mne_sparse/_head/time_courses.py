"""One time course for each zone."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes
from .estimates import Estimate, locate, main_orientations, space_of
from .zones import map_zones


def extract_zone_time_courses(
    stc: Estimate,
    zones: Any,
    src: mne.SourceSpaces | mne.Forward,
    *,
    subjects_dir: str | Path | None = None,
) -> FloatArray:
    """Return the total moment of every zone, from any sparse estimate.

    The sources of a zone are added, so a large zone does not dilute them, and an estimate of the
    active vertices gives the same result as a full one. Before the sum, a source that runs against
    the zone's main time course is flipped, so that the two walls of a sulcus do not cancel. A
    vector source is first projected on its main orientation.

    Parameters
    ----------
    stc : mne.SourceEstimate
        Surface, volume or mixed; scalar or vector. From this package or from MNE's solvers.
    zones : str | path-like | list of mne.Label
        An atlas name for :func:`read_zones`, labels that do not overlap, or a NIfTI or MGZ label
        volume.
    src : mne.SourceSpaces | mne.Forward
        The source space of the estimate, or its forward.
    subjects_dir : path-like | None
        The FreeSurfer subjects folder, for a subject's own atlas.

    Returns
    -------
    time_courses : ndarray, shape (n_zones, n_times)
        Signed, in the unit of ``stc`` (A·m), and zero for a silent zone. The rows follow the
        labels, or :func:`read_zones` for a name, or the ascending numbers of a label volume.

    Examples
    --------
    >>> zones = mne_sparse.read_zones("aparc")
    >>> mne_sparse.extract_zone_time_courses(fit.stc, zones, forward["src"]).shape
    (68, 11)
    """
    if zones is None:
        raise TypeError(
            "zones is None. Give an atlas name such as 'aparc', or a list of mne.Label."
        )
    space = space_of(src, subjects_dir)
    locations = locate(stc, space)
    zone_map = map_zones(zones, space, subjects_dir)
    Notes().add(*zone_map.notes)
    active = np.any(stc.data, axis=tuple(range(1, stc.data.ndim)))
    data = stc.data[active].astype(float)
    if data.ndim == 3:
        data = np.einsum("ni,nit->nt", main_orientations(data), data)
    return sum_by_zone(data, zone_map.index[locations[active]], len(zone_map.names))


def sum_by_zone(courses: FloatArray, zones: IntArray, n_zones: int) -> FloatArray:
    """Add up time courses, flipped to agree, by their zone; -1 is none."""
    totals = np.zeros((n_zones, courses.shape[1]))
    for zone in np.unique(zones[zones >= 0]):
        members = courses[zones == zone]
        totals[zone] = agreeing_signs(members) @ members
    return totals


def agreeing_signs(courses: FloatArray) -> FloatArray:
    """Flip the fewest time courses so that opposite walls of a sulcus do not cancel."""
    loading = np.linalg.svd(courses, full_matrices=False)[0][:, 0]
    return np.where(loading * (np.sign(loading.sum()) or 1) >= 0, 1.0, -1.0)
