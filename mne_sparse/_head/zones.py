"""Anatomical zones and atlases, and the zone of each source location."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._solvers.types import FloatArray, IntArray
from .._utils.notes import listed
from . import fsaverage
from .anatomy import mni_positions
from .estimates import coarse_vertices, hemispheres, in_mri
from .fsaverage import check_subjects_dir, stamp, subject_folder
from .label_volumes import is_label_volume, look_up_volume
from .space import Space

_NOT_A_ZONE = re.compile(r"unknown|\?\?\?|corpus.?callosum|.*medial.?wall", re.IGNORECASE)
_PALS = "PALS_B12_Brodmann"
_FSAVERAGES = ("fsaverage", "fsaverage6", "fsaverage5")

# How far a location may lie from a zone's cortex and take its name, in metres.
_ATLAS_REACH, _LABEL_REACH = 0.010, 0.005


def own_labels(
    atlas: str, subject: str | None, subjects_dir: str | Path | None
) -> tuple[mne.Label, ...] | None:
    """Return an atlas on a subject's own cortex, or None if there is none. Do not modify it."""
    bundled = atlas in fsaverage.BUNDLED_ATLASES
    alike = _FSAVERAGES if fsaverage.is_fsaverage(subject) and not bundled else ()
    for folder in filter(None, (subject_folder(s, subjects_dir) for s in (subject, *alike))):
        annots = [folder / "label" / f"{hemi}.{atlas}.annot" for hemi in fsaverage.HEMIS]
        if all(path.is_file() for path in annots):
            return _read_annot(folder, atlas, tuple(map(stamp, annots)))
    if atlas == "brodmann":
        raise ValueError(
            "Brodmann maps disagree on half the cortex, so name one: 'brodmann_mricron', which "
            f"comes with this package, or {_PALS!r}, which comes with FreeSurfer's fsaverage and "
            "needs subjects_dir."
        )
    if fsaverage.is_fsaverage(subject) and bundled:
        return _bundled_labels(atlas)
    return None


def missing_atlas(atlas: str, subject: str | None, subjects_dir: str | Path | None) -> str:
    """Say which files an atlas needs and which atlases there are."""
    folder = subject_folder(subject, subjects_dir)
    found = {path.name[3:-6] for path in folder.glob("label/lh.*.annot")} if folder else set()
    choices = f" That folder has {sorted(found)}." if found else ""
    return (
        f"Atlas {atlas!r} needs {subject or '<subject>'}/label/lh.{atlas}.annot and "
        f"rh.{atlas}.annot in subjects_dir.{choices} {list(fsaverage.BUNDLED_ATLASES)} come with "
        "this package, on fsaverage."
    )


@lru_cache(maxsize=8)
def _read_annot(folder: Path, atlas: str, version: tuple) -> tuple[mne.Label, ...]:
    labels = mne.read_labels_from_annot(
        folder.name, atlas, subjects_dir=folder.parent, verbose=False
    )
    if atlas == _PALS:
        return _brodmann_areas(labels)
    return tuple(label for label in labels if not _NOT_A_ZONE.match(label.name))


def _brodmann_areas(labels: list[mne.Label]) -> tuple[mne.Label, ...]:
    """Keep the real areas of the PALS annot; its other labels repeat their vertices."""
    areas = {label.name: label for label in labels if re.match(r"Brodmann\.\d", label.name)}
    for hemi in fsaverage.HEMIS:
        # The file may give areas 3 and 33 one colour, so that each is read as both. They lie far
        # apart: 3 in the central sulcus, 33 in front of it in the cingulate gyrus.
        back, front = (areas.get(f"Brodmann.{number}-{hemi}") for number in (3, 33))
        if back and front and np.array_equal(back.vertices, front.vertices):
            y = np.sort(back.pos[:, 1])
            ahead = back.pos[:, 1] > y[np.diff(y).argmax()]
            for label, own in ((back, ~ahead), (front, ahead)):
                label.vertices, label.pos = label.vertices[own], label.pos[own]
                label.values = label.values[own]
    return tuple(areas.values())


@cache
def _bundled_labels(atlas: str) -> tuple[mne.Label, ...]:
    names, colors, zones = fsaverage.bundled_atlas(atlas)
    labels = []
    for side, hemi in enumerate(fsaverage.HEMIS):
        white = fsaverage.cortex(hemi, "white")[0].astype(float) / 1e3
        for zone in np.setdiff1d(zones[side], [-1]):
            vertices = np.flatnonzero(zones[side] == zone)
            label = mne.Label(
                vertices,
                white[vertices],
                hemi=hemi,
                name=f"{names[zone]}-{hemi}",
                subject="fsaverage",
                verbose=False,
            )
            label.color = (*(colors[zone] / 255).tolist(), 1.0)  # An argument loads matplotlib.
            labels.append(label)
    return tuple(sorted(labels, key=lambda label: label.name))


@dataclass(frozen=True)
class ZoneMap:
    """The zone of every location of a source space.

    Attributes
    ----------
    names : list of str
        Every zone, including those that hold no location.
    index : ndarray of int, shape (n_locations,)
        Index into ``names``, or -1 for none.
    atlas : str
        The atlas's name, which ends in ``" (approximate)"`` if it was looked up by position.
    notes : list of str
        What the user should know about the assignment.
    """

    names: list[str]
    index: IntArray
    atlas: str
    notes: list[str]


def read_zones(
    atlas: str = "aparc", *, subject: str | None = None, subjects_dir: str | Path | None = None
) -> list[mne.Label]:
    """Read the zones of a cortical atlas, without its medial wall and unnamed parts.

    Parameters
    ----------
    atlas : str
        ``"aparc"`` (Desikan-Killiany), ``"destrieux"``, ``"brodmann_mricron"`` and
        ``"Schaefer2018_100Parcels_7Networks_order"`` (also with 200 or 400 parcels, and 17
        networks) come with the package, on fsaverage. Any other name, such as
        ``"PALS_B12_Brodmann"``, is read from ``<subjects_dir>/<subject>/label/?h.<atlas>.annot``;
        so are those if that file exists.
    subject : str | None
        The FreeSurfer subject. None is ``"fsaverage"``.
    subjects_dir : path-like | None
        The FreeSurfer subjects folder. None is MNE's configured one.

    Returns
    -------
    zones : list of mne.Label
        Sorted by name, with positions in metres in the MRI frame.

    See Also
    --------
    extract_zone_time_courses

    Examples
    --------
    >>> import mne_sparse
    >>> zones = mne_sparse.read_zones("aparc")
    >>> len(zones), zones[0].name
    (68, 'bankssts-lh')
    """
    if not isinstance(atlas, str):
        raise TypeError(f"atlas must be a name such as 'aparc', got {type(atlas).__name__}.")
    subject = subject or "fsaverage"
    labels = own_labels(atlas, subject, subjects_dir)
    if labels is None:
        raise FileNotFoundError(missing_atlas(atlas, subject, subjects_dir))
    copies = [label.copy() for label in labels]
    for label in copies:
        label.subject = subject
    return copies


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
