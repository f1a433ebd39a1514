"""What a source is called in a table, a figure, a report or the terminal: no more than is known."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from .._head.anatomy import LOBES, Anatomy
from .._solvers.types import SURE, BoolArray, Source

if TYPE_CHECKING:
    import pandas as pd

WIDESPREAD = "widespread"
# The probability from which a label names a source.
_LIKELY = 0.5
_SIDES = {"left": -1, "right": 1}
# Neighbouring zones of Desikan et al.'s atlas. The groups are model-labelled, and may overlap.
_GROUPS = {
    "sensorimotor": "precentral postcentral paracentral",
    "dorsal frontal": "superiorfrontal caudalmiddlefrontal rostralmiddlefrontal",
    "lateral frontal": "rostralmiddlefrontal caudalmiddlefrontal parsopercularis parstriangularis",
    "inferior frontal": "parsopercularis parstriangularis parsorbitalis",
    "orbitofrontal": "lateralorbitofrontal medialorbitofrontal parsorbitalis frontalpole",
    "frontal opercular": "insula parsopercularis parstriangularis lateralorbitofrontal",
    "perisylvian": "superiortemporal transversetemporal bankssts supramarginal insula",
    "lateral temporal": "superiortemporal middletemporal inferiortemporal bankssts",
    "medial temporal": "entorhinal parahippocampal temporalpole Hippocampus Amygdala",
    "ventral temporal": "fusiform inferiortemporal parahippocampal entorhinal",
    "temporoparietal": "supramarginal inferiorparietal bankssts",
    "posterior parietal": "superiorparietal inferiorparietal precuneus",
    "occipitotemporal": "lateraloccipital fusiform lingual",
    "parieto-occipital": "superiorparietal precuneus cuneus",
}
# These lie on the medial surface, so that they also adjoin their mirror images.
_MEDIAL_GROUPS = {
    "prefrontal": "medialorbitofrontal rostralanteriorcingulate frontalpole",
    "frontal": "superiorfrontal caudalanteriorcingulate rostralanteriorcingulate",
    "central": "paracentral posteriorcingulate",
    "parietal": "precuneus isthmuscingulate posteriorcingulate",
    "occipital": "cuneus pericalcarine lingual",
}
_Labels = Iterator[tuple[str, BoolArray]]


def source_names(anatomy: Anatomy, sources: tuple[Source, ...]) -> list[str]:
    """Name each source by the narrowest label that has half of its probability.

    That is a zone, else a group of zones, else a lobe. Failing those, it is the most probable two
    lobes.
    """
    ranks = label_ranks(anatomy)
    return [_name(ranks, source) or f"source {row}" for row, source in enumerate(sources)]


def label_ranks(anatomy: Anatomy) -> list[dict[str, BoolArray]]:
    """Return the locations of each zone, group of zones, lobe, and pair of lobes."""
    return [dict(labels(anatomy)) for labels in (_zones, _groups, _lobes, _two_lobes)]


def _name(ranks: list[dict[str, BoolArray]], source: Source) -> str:
    if source.name or source.kind == WIDESPREAD:
        return source.name or WIDESPREAD
    for labels in ranks:
        shares = {name: _share(source, inside) for name, inside in labels.items()}
        likely = [name for name in labels if shares[name] >= _LIKELY]
        if likely and labels is not ranks[-1]:
            return min(likely, key=lambda name: np.count_nonzero(labels[name]))
    return max(shares, key=shares.__getitem__) if any(shares.values()) else ""


def _share(source: Source, inside: BoolArray) -> float:
    if source.probability is None:  # A method with no posterior claims the reported location.
        return float(inside[source.location])
    return float(source.probability[inside].sum())


def _zones(anatomy: Anatomy) -> _Labels:
    for zone, name in enumerate(anatomy.zone_names):
        yield name, anatomy.zone_index == zone


def _groups(anatomy: Anatomy) -> _Labels:
    if anatomy.atlas.removesuffix(" (approximate)") != "aparc":
        return
    bare = [re.sub("^(Left|Right)-|-[lr]h$", "", name) for name in anatomy.zone_names]
    sides = anatomy.sides

    def locations(zones: str) -> BoolArray:
        return np.isin(anatomy.zone_index, np.flatnonzero(np.isin(bare, zones.split())))

    sided = _GROUPS | {f"medial {name}": zones for name, zones in _MEDIAL_GROUPS.items()}
    for name, zones in sided.items():
        inside = locations(zones)
        for word, side in _SIDES.items():
            yield f"{word} {name}", inside & (sides == side)
    for name, zones in _MEDIAL_GROUPS.items():
        yield f"midline {name}", locations(zones)


def _lobes(anatomy: Anatomy) -> _Labels:
    for word, side in _SIDES.items():
        on_side = anatomy.sides == side
        for index, lobe in enumerate(LOBES):
            yield f"{word} {lobe}", on_side & (anatomy.lobe_index == index)
    yield "midline cingulate", anatomy.lobe_index == LOBES.index("cingulate")


def _two_lobes(anatomy: Anatomy) -> _Labels:
    lobes = dict(_lobes(anatomy))
    for word in _SIDES:
        for one, other in combinations(LOBES, 2):
            yield f"{word} {one} or {other}", lobes[f"{word} {one}"] | lobes[f"{word} {other}"]
    for lobe in LOBES:
        yield f"left or right {lobe}", lobes[f"left {lobe}"] | lobes[f"right {lobe}"]


def is_unsure(table: "pd.DataFrame") -> "pd.Series":
    """Tell which rows claim a place, with a confidence that is too low to publish."""
    return (table["confidence"] < SURE) & (table["kind"] != WIDESPREAD)


def display_names(table: "pd.DataFrame") -> list[str]:
    """Return each row's name, and whether it is unsure."""
    rows = zip(table["name"], is_unsure(table), strict=True)
    return [name + " (unsure)" * unsure for name, unsure in rows]


def shown_confidence(table: "pd.DataFrame") -> "pd.Series":
    """Return the confidence to print with two decimals: no unsure row is rounded up to sure.

    Widespread activity claims no place, so it has none.
    """
    confidence = table["confidence"].where(table["kind"] != WIDESPREAD)
    return confidence.mask(is_unsure(table), confidence.clip(upper=SURE - 0.01))
