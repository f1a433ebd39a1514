"""Standard electrode layouts."""

import json
import re
from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans

from .._solvers.types import FloatArray
from .._utils.files import cached_folder
from . import fsaverage
from .channel_names import EAR_SITES, read_names
from .fsaverage import load_correction
from .geometry import fit_similarity, fit_sphere, guess_unit, project_on_mesh

Positions = dict[str, FloatArray]
_SAME_POSITION = 0.001  # metres; electrode files round their numbers
ENOUGH_FOR_A_SHAPE = 16
# Of the head's radius. Measured nets lie 0.1 from their layout, and other layouts over 0.3.
_SAME_LAYOUT = 0.2
_CHILD_RADIUS = 0.078  # metres: a circumference of 49 cm, that of a child of two or three
# Adult heads are 10 to 30% longer than wide, and hardly any is wider than long.
_WIDER_THAN_LONG = 1.05


@cache
def standard_cap(name: str) -> tuple[Positions, FloatArray]:
    """Return the electrodes of one of MNE's montages, and its left ear, nasion and right ear."""
    points = mne.channels.make_standard_montage(name).get_positions()
    return dict(points["ch_pos"]), np.array([points[key] for key in ("lpa", "nasion", "rpa")])


@cache
def _all_caps() -> dict[str, Positions]:
    """Return the electrodes of all MNE's montages, whose own files are slow to parse."""

    def build(folder: Path) -> None:
        caps = {cap: standard_cap(cap)[0] for cap in mne.channels.get_builtin_montages()}
        (folder / "caps.json").write_text(json.dumps(caps, default=np.ndarray.tolist))

    caps = json.loads((cached_folder(f"caps-{mne.__version__}", build) / "caps.json").read_text())
    return {cap: {name: np.array(xyz) for name, xyz in own.items()} for cap, own in caps.items()}


@cache
def template_sites() -> Positions:
    """Return every named site on the template, in MRI metres: MNE's, moved to where caps sit."""
    sites, fiducials = standard_cap("fsaverage_1005")
    colin = _all_caps()["colin27_1005"]
    to_template = fit_similarity(stack(colin, list(sites)), stack(sites, list(sites)))
    ears = on_scalp(apply_trans(to_template, stack(colin, list(EAR_SITES))))
    points = stack(sites, list(sites))
    shift = project_on_mesh(points, *fsaverage.scalp_mesh()) @ load_correction().site_shift
    sites = dict(zip(sites, on_scalp(points + shift), strict=True))
    return sites | dict(zip(EAR_SITES, ears, strict=True)) | {"Nz": fiducials[1]}


@cache
def numbered_caps() -> list[str]:
    """Return MNE's EEG montages whose electrodes have numbers, not 10-05 names."""
    makers = ("biosemi", "easycap", "EGI", "GSN", "mgh")
    caps = [cap for cap in mne.channels.get_builtin_montages() if cap.startswith(makers)]
    return [cap for cap in caps if len(read_names(list(standard_cap(cap)[0])).sites) < 3]


def by_number(name: str) -> str:
    """Return what "E7", "EEG 007" and "7" have in common, and likewise "A07" and "a7"."""
    return re.sub(r"^(EEG|E(?=\d))|-REF$|[\s.]|(?<!\d)0+(?=\d)", "", name.upper())


def bank_cap(names: list[str]) -> tuple[str, dict[str, str]] | None:
    """Return the BioSemi cap whose sockets are all these A and B labels, and each one's site."""
    labels = {by_number(name): name for name in names if re.fullmatch(r"[A-H]\d+", by_number(name))}
    for size in (16, 32, 64):
        sockets = [f"{'AB'[index // 32]}{index % 32 + 1}" for index in range(size)]
        # Some channels may have been dropped, but not a whole bank.
        if set(labels) <= set(sockets) and len(labels) > 0.75 * size:
            sites = dict(zip(sockets, standard_cap(f"biosemi{size}")[0], strict=True))
            return f"biosemi{size}", {name: sites[label] for label, name in labels.items()}
    return None


def caps_with_names(names: list[str], share: float = 1.0) -> list[str]:
    """Return MNE's montages that have at least a share of these names, smallest first."""
    caps = [cap for cap, own in _all_caps().items() if np.mean([n in own for n in names]) >= share]
    return sorted(caps, key=lambda cap: len(_all_caps()[cap]))


def matching_cap(positions: Positions) -> str | None:
    """Return the montage of MNE's that these positions are a moved or resized copy of."""
    names = sorted(positions)
    points = stack(positions, names)
    for cap in caps_with_names(names):
        targets = stack(_all_caps()[cap], names)
        moved = apply_trans(fit_similarity(points, targets), points)
        if np.linalg.norm(moved - targets, axis=1).max() < _SAME_POSITION:
            return cap
    return None


def stack(positions: Positions, names: list[str]) -> FloatArray:
    """Return the positions of some names as rows."""
    return np.array([positions[name] for name in names], float).reshape(-1, 3)


def on_scalp(points: FloatArray) -> FloatArray:
    """Return the nearest points of the template's scalp."""
    vertices, triangles = fsaverage.scalp_mesh()
    return project_on_mesh(points, vertices, triangles) @ vertices


def matching_layout(positions: Positions) -> tuple[str, dict[str, str]] | None:
    """Return the numbered cap of MNE's that these positions measure, and their names in it."""
    if len(positions) < ENOUGH_FOR_A_SHAPE:
        return None
    fits = []
    for cap in numbered_caps():
        layout = standard_cap(cap)[0]
        theirs = {by_number(name): name for name in layout}
        same = {name: theirs[by_number(name)] for name in positions if by_number(name) in theirs}
        if len(same) >= 0.8 * len(positions):
            points, targets = stack(positions, list(same)), stack(layout, list(same.values()))
            fits += [(_offset(sign * points, targets), sign < 0, cap, same) for sign in (1, -1)]
    if not fits:
        return None
    offset, mirrored, cap, same = min(fits, key=lambda fit: fit[0])
    if offset > _SAME_LAYOUT:
        return None
    if mirrored:
        raise ValueError(
            f"The electrode positions are those of a {cap} cap, mirrored: left and right are "
            "exchanged. Change the sign of one axis in the electrode file, or give its axes with "
            "--axes."
        )
    return cap, same


def _offset(points: FloatArray, targets: FloatArray) -> float:
    moved = apply_trans(fit_similarity(points, targets), points)
    return float(np.median(np.linalg.norm(moved - targets, axis=1))) / fit_sphere(targets)[1]


def head_axes(fiducials: FloatArray) -> FloatArray:
    """Return the rows right, front and up, from the left ear, nasion and right ear."""
    left, nasion, right = fiducials
    up = np.cross(right - left, nasion - left)
    axes = np.array([right - left, np.cross(up, right - left), up])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def contradiction(points: FloatArray, axes: FloatArray) -> str:
    """Say how a cap cannot sit on a head with these axes, or return an empty string."""
    centre, radius = fit_sphere(points)
    unit = (points - centre) @ axes.T / radius
    unit = unit[np.abs(np.linalg.norm(unit, axis=1) - 1) < 0.3]
    if len(unit) < ENOUGH_FOR_A_SHAPE:
        return "the cap would be upside down" if unit[:, 2].sum() < -0.2 * len(unit) else ""
    # The neck and face have no electrodes, so their mean lies towards the top of the head.
    mean = unit.mean(axis=0)
    size = np.linalg.norm(mean)
    if size > 0.1 and mean[2] < 0.3 * size:
        return "the cap would be upside down or on its side"
    # The ellipsoid through the points. A part of a cap leaves it open.
    x, y, z = unit.T
    if min(np.ptp(x), np.ptp(y)) < 1.6:
        return ""
    design = np.column_stack([x * x, y * y, z * z, x * y, x * z, y * z, x, y, z])
    across, along = np.linalg.lstsq(design, np.ones(len(unit)))[0][:2]
    if along > _WIDER_THAN_LONG**2 * across > 0:
        return f"the head would be {100 * (np.sqrt(along / across) - 1):.0f}% wider than long"
    return ""


def child_circumference(points: FloatArray) -> float | None:
    """Return the circumference of the head in metres, if it is that of a small child."""
    radius = fit_sphere(points)[1]
    radius *= guess_unit(radius)[1]
    is_small = len(points) >= ENOUGH_FOR_A_SHAPE and radius < _CHILD_RADIUS
    return 2 * np.pi * radius if is_small else None
