"""The zone of each source location, and one time course for each zone."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes, listed
from . import fsaverage
from .anatomy import mni_positions
from .atlases import is_label_volume, look_up_volume, missing_atlas, own_labels
from .estimates import (
    Estimate,
    coarse_vertices,
    hemispheres,
    in_mri,
    locate,
    main_orientations,
    space_of,
)
from .fsaverage import check_subjects_dir
from .space import Space

# How far a location may lie from a zone's cortex and take its name, in metres.
_ATLAS_REACH, _LABEL_REACH = 0.010, 0.005


@dataclass(frozen=True)
class ZoneMap:
    """The zone of every location of a source space."""

    names: list[str]  # Every zone, including those that hold no location.
    index: IntArray  # (n_locations,), into ``names``; -1 for none
    atlas: str  # It ends in " (approximate)" if it was looked up by position.
    notes: list[str]  # What the user should know about the assignment.


def map_zones(zones: Any, space: Space, subjects_dir: str | Path | None) -> ZoneMap:
    """Find the zone of each location from an atlas name, a list of labels or a label volume.

    None stands for aparc where that can be known, and for no zone at all where it cannot.
    """
    check_subjects_dir(subjects_dir)
    if zones is None:
        try:
            return _map_atlas("aparc", space, subjects_dir)
        except (OSError, ValueError, RuntimeError) as error:
            return ZoneMap([], np.full(len(space.positions), -1), "", [f"No zone names. {error}"])
    if is_label_volume(zones):
        names, index, atlas, through_mni = look_up_volume(zones, space, subjects_dir)
        zone_map = (
            _approximate(names, index, atlas) if through_mni else ZoneMap(names, index, atlas, [])
        )
    elif isinstance(zones, str):
        zone_map = _map_atlas(zones, space, subjects_dir)
    else:
        labels = _check_labels(zones, space)
        names = [label.name or f"zone {number}" for number, label in enumerate(labels)]
        zone_map = ZoneMap(names, _index_labels(labels, names, space, _LABEL_REACH), "custom", [])
    return _check_coverage(zone_map)


def with_nearest(zones: ZoneMap, space: Space, locations: IntArray) -> tuple[IntArray, IntArray]:
    """Give those of some locations that an atlas leaves out the nearest zone, and list them.

    A user's own labels need not cover the brain, so what lies outside them stays unnamed.
    """
    index, unzoned = zones.index.copy(), locations[zones.index[locations] < 0]
    if not len(unzoned) or not zones.names or zones.atlas == "custom":
        return index, unzoned[:0]
    named, side = np.flatnonzero(index >= 0), np.zeros(len(index))
    if space.n_cortical:  # Across the midline is far, however near.
        side[: len(space.vertices[0])], side[len(space.vertices[0]) : space.n_cortical] = -1, 1
    points = np.c_[space.positions, 0.05 * side]
    index[unzoned] = index[named[KDTree(points[named]).query(points[unzoned])[1]]]
    return index, unzoned


def _map_atlas(atlas: str, space: Space, subjects_dir: str | Path | None) -> ZoneMap:
    labels = own_labels(atlas, space.subject, subjects_dir)
    if labels is not None:
        names = [label.name for label in labels]
        index = _index_labels(labels, names, space, _ATLAS_REACH)
        if space.n_cortical:
            return ZoneMap(names, index, atlas, [])
        note = f"Grid points are named after the nearest cortex within {1e3 * _ATLAS_REACH:.0f} mm."
        return ZoneMap(names, index, f"{atlas} (approximate)", [note])

    labels = own_labels(atlas, "fsaverage", subjects_dir)
    if labels is None:
        raise FileNotFoundError(missing_atlas(atlas, space.subject, subjects_dir))
    mni, notes = mni_positions(space, subjects_dir)
    if notes:
        raise ValueError(f"Atlas {atlas!r} is looked up by MNI position. {notes[0]}")
    names = [label.name for label in labels]
    index = np.full(len(mni), -1)
    if space.n_cortical:
        for hemi, rows, _ in hemispheres(space):
            index[rows] = _nearest_zone(labels, mni[rows] / 1e3, _ATLAS_REACH, hemi)
    else:
        index = _nearest_zone(labels, mni / 1e3, _ATLAS_REACH)
    zone_map = _approximate(names, index, atlas)
    zone_map.notes.append(f"{space.subject}/label/?h.{atlas}.annot would give the subject's own.")
    return zone_map


def _approximate(names: list[str], index: IntArray, atlas: str) -> ZoneMap:
    note = f"Zone names are approximate: they were looked up in {atlas} by MNI position."
    return ZoneMap(names, index, f"{atlas} (approximate)", [note])


def _check_labels(zones: Any, space: Space) -> list[mne.Label]:
    kinds = (mne.Label, mne.BiHemiLabel)
    labels = list(zones) if isinstance(zones, list | tuple) else [zones]
    if not labels or not all(isinstance(label, kinds) for label in labels):
        raise TypeError(
            "zones must be an atlas name, a non-empty list of mne.Label, or a NIfTI or MGZ label "
            f"volume, got {zones!r:.80}."
        )
    for label in labels:
        if label.subject and not (space.subject or space.n_cortical):
            raise ValueError(
                f"Label {label.name!r} belongs to subject {label.subject!r} but the sources to no "
                "MRI, so they cannot be related. Make the forward on that subject."
            )
        if not fsaverage.same_cortex(label.subject, space.subject):
            raise ValueError(
                f"Label {label.name!r} belongs to subject {label.subject!r} but the sources to "
                f"{space.subject!r}. Move it with mne.morph_labels, or give the atlas by name."
            )
    return labels


def _check_coverage(zone_map: ZoneMap) -> ZoneMap:
    if repeated := [name for name, count in Counter(zone_map.names).items() if count > 1]:
        raise ValueError(f"Several zones are named {repeated[0]!r}. Give each a name of its own.")
    used = set(np.unique(zone_map.index).tolist())
    empty = [name for zone, name in enumerate(zone_map.names) if zone not in used]
    if len(empty) == len(zone_map.names):
        raise ValueError(
            "No source lies in any of the zones. Check that they belong to the subject of the "
            "source space, or use a finer source space."
        )
    if empty:
        zone_map.notes.append(
            f"{len(empty)} zones hold no source location and stay silent: {listed(empty)}."
        )
    return zone_map


def _parts(labels: Sequence[mne.Label], hemi: str | None) -> list[tuple[int, mne.Label]]:
    """Return the labels, or halves of two-sided ones, in a hemisphere, each with its zone."""
    parts = [
        (zone, part)
        for zone, label in enumerate(labels)
        for part in ([label.lh, label.rh] if label.hemi == "both" else [label])
    ]
    return [(zone, part) for zone, part in parts if hemi in (None, part.hemi)]


def _index_labels(
    labels: Sequence[mne.Label], names: list[str], space: Space, reach: float
) -> IntArray:
    """Return each location's zone: by vertex on the cortex, by distance in a pure volume."""
    if not space.n_cortical:
        for hemi in fsaverage.HEMIS:
            everywhere = np.concatenate([[], *(part.vertices for _, part in _parts(labels, hemi))])
            _index_vertices(labels, names, hemi, np.unique(everywhere).astype(int))
        return _nearest_zone(labels, in_mri(space.mri_positions), reach)

    index = np.full(len(space.positions), -1)
    # fsaverage labels that stop at fsaverage5's last vertex say nothing of the finer ones.
    last = max(part.vertices.max(initial=0) for _, part in _parts(labels, None))
    coarse = fsaverage.is_fsaverage(space.subject) and last < fsaverage.N_VERTICES
    for hemi, rows, vertices in hemispheres(space):
        if coarse:
            vertices = coarse_vertices(hemi, vertices, space.mri_positions[rows])
        index[rows] = _index_vertices(labels, names, hemi, vertices)
    return index


def _index_vertices(
    labels: Sequence[mne.Label], names: list[str], hemi: str, vertices: IntArray
) -> IntArray:
    parts = _parts(labels, hemi)
    members = np.concatenate([np.zeros(0, int), *(part.vertices for _, part in parts)]).astype(int)
    zones = np.repeat([zone for zone, _ in parts], [len(p.vertices) for _, p in parts]).astype(int)
    owner = np.full(max(vertices.max(initial=0), members.max(initial=0)) + 1, -1)
    owner[members] = zones
    contested = np.flatnonzero(owner[members] != zones)
    if len(contested) and len(contested := contested[np.isin(members[contested], vertices)]):
        first, second = sorted([zones[contested[0]], owner[members[contested[0]]]])
        raise ValueError(
            f"Zones {names[first]!r} and {names[second]!r} overlap, and a source can belong to "
            "only one. Remove one, or subtract it from the other: label_a - label_b."
        )
    return owner[vertices]


def _nearest_zone(
    labels: Sequence[mne.Label], positions: FloatArray, reach: float, hemi: str | None = None
) -> IntArray:
    """Return the zone whose cortex is nearest to each position, or -1 if none is within reach."""
    parts = _parts(labels, hemi)
    if not all(part.pos.any() for _, part in parts):
        raise ValueError(
            "The labels have no positions, which a volume source space needs. Read them with "
            "read_zones or mne.read_label, or give a label volume."
        )
    zones = np.concatenate([*(np.full(len(part.pos), zone) for zone, part in parts), [-1]])
    cortex = KDTree(np.vstack([part.pos for _, part in parts]), balanced_tree=False)
    return zones[cortex.query(positions, distance_upper_bound=reach)[1]]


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
