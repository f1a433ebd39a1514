"""Sources in MNE's 3-D viewer."""

import subprocess
import sys
import textwrap
from functools import cache
from importlib.util import find_spec
from typing import Any

import mne
import numpy as np
from matplotlib.colors import to_hex
from mne.utils import logger
from scipy.spatial import KDTree

from .._head import fsaverage
from .._head.anatomy import mni_positions, subject_mri
from .._head.estimates import hemispheres, in_mri, locate
from .._head.fsaverage import template_subjects_dir
from .._solvers.types import FloatArray, IntArray
from .cortex import (
    SURFACES,
    check_surface,
    has_surface,
    own_folder,
    read_surface,
    vertex_zones,
    vertices_on,
)
from .scene import MAX_MARKERS, Findings, sample_at, table_locations

#: A source is drawn with at least this radius, in mm, or it would be hidden under its focus.
_RADIUS = 9.0
#: The step of the grid on which a volume is drawn, in mm.
_VOXEL = 5.0

_OPENGL_PACKAGES = "libegl1 libegl-mesa0 libgl1-mesa-dri"
_QT_PACKAGES = (
    "libgl1 libglx-mesa0 libgl1-mesa-dri libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 "
    "libxcb-shape0 libxkbcommon-x11-0"
)
_STILL = "plot() draws a still picture without any of this."
_OPENGL_PROBE = (
    "import pyvista as pv; p = pv.Plotter(off_screen=True, window_size=[16, 16]); "
    "p.add_mesh(pv.Sphere()); assert p.screenshot().std() > 0"
)
_QT_PROBE = (
    "import os, mne; mne.viz.set_3d_backend('pyvistaqt'); "
    "mne.viz.create_3d_figure((64, 64), show=False).plotter.screenshot(); os._exit(0)"
)


def open_brain(
    found: Findings,
    time: float | None = None,
    courses: FloatArray | None = None,
    *,
    zones: Any = None,
    all_zones: bool = True,
    signed: bool = False,
    doubt: str = "",
    **options: Any,
) -> mne.viz.Brain:
    """Show an estimate in nA·m, with colour limits, foci and borders that suit sparse sources.

    The table's first ten rows get foci, coloured as in the still figures. Given their ``courses``
    in A·m, each is painted with its total moment, so that a patch is as bright as a point of the
    same moment. Without ``all_zones``, only the zones that hold a focus get borders. The sign gets
    a colour if it is ``signed``, and ``doubt`` is written in the window. The ``options`` are for
    :meth:`mne.SourceEstimate.plot`, or in a volume :meth:`mne.VolSourceEstimate.plot_3d`.
    """
    stc, space, table = found.stc, found.space, found.table
    locations, values = _values(found, courses, signed)
    sample = np.abs(values).sum(axis=0).argmax() if time is None else sample_at(stc, time)
    foci = np.zeros(0, int) if table is None else table_locations(table, space)[:MAX_MARKERS]
    defaults = {
        "clim": _limits(values, signed, is_sparse=len(locations) < len(space.positions) / 4),
        "colormap": "RdBu_r" if signed else "autumn",
        "initial_time": stc.times[sample],
        "time_label": (lambda t: f"nA·m at {1e3 * t:z.0f} ms") if len(stc.times) > 1 else "nA·m",
        "time_viewer": len(stc.times) > 1,
        "show_traces": False,
        "background": "white",
        "cortex": ["#e2e2e2", "#bdbdbd"],
        "add_data_kwargs": {"colorbar_kwargs": {"fmt": "%.3g", "n_labels": 5}},
    }
    on_cortex = space.n_cortical > np.concatenate([locations, foci]).max(initial=0)
    if on_cortex and "surface" in options:
        check_surface(space, options["surface"], found.subjects_dir, "leave surface out")
    if on_cortex and has_surface(space, options.get("surface", "inflated"), found.subjects_dir):
        brain = _on_cortex(found, locations, values, foci, zones, all_zones, defaults | options)
    else:
        brain = _in_volume(found, locations, values, foci, defaults | options)
    lines = textwrap.wrap(f"Doubtful: {doubt}", 55) if doubt else []
    if table is not None:
        lines += [f"Deep, not shown: {table['name'].iloc[n]}" for n in np.flatnonzero(foci < 0)]
    if lines := lines or ["No source"] * (not len(locations)):
        brain.add_text(
            0.02, 0.97 - 0.05 * len(lines), "\n".join(lines), "verdict", "#8a4b00", font_size=9
        )
    return brain


def open_window(
    found: Findings, time: float | None, show: bool, surface: str = "auto", **still: Any
) -> mne.viz.Brain:
    """Open the viewer in place of a still figure, with those of its options that apply."""
    options: dict[str, Any] = {
        key: still[key] for key in ("zones", "title", "doubt") if key in still
    }
    if surface in SURFACES:
        options["surface"] = surface
    return open_brain(found, time, brain_kwargs={"show": show}, **options)


def _values(
    found: Findings, courses: FloatArray | None, signed: bool
) -> tuple[IntArray, FloatArray]:
    """Return the locations to paint, and their values in nA·m, shape (n, n_times)."""
    stc, members = found.stc, found.members
    data = np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else stc.data
    active = data.any(axis=1)
    locations, values = locate(stc, found.space)[active], data[active]
    if members and courses is not None and np.isin(locations, np.concatenate(members)).all():
        values = np.zeros(values.shape)
        for inside, course in zip(members, courses, strict=True):
            values[np.isin(locations, inside)] += course if signed else np.abs(course)
    return locations, 1e9 * (values if signed else np.abs(values))


def _limits(values: FloatArray, signed: bool, is_sparse: bool) -> dict[str, Any]:
    """Return limits under which the weakest sparse source shows, or the top of a wide map."""
    peaks = np.abs(values).max(axis=1) if len(values) else np.ones(1)
    weakest = max(peaks.min(), 0.02 * peaks.max()) if is_sparse else peaks.max()
    limits = (0.3 * weakest, 0.6 * weakest, peaks.max())
    return {"kind": "value", "pos_lims" if signed else "lims": limits}


def _paint(targets: FloatArray, points: FloatArray, values: FloatArray, reach: float) -> FloatArray:
    """Give each target the values of the nearest point, fading out from ``reach`` / 2 to it."""
    distances, nearest = KDTree(points).query(targets, distance_upper_bound=reach)
    fading = np.clip(2 - 2 * distances / reach, 0, 1)
    return fading[:, None] * np.vstack([values, np.zeros(values.shape[1])])[nearest]


def _widened(points: FloatArray, rows: IntArray, values: FloatArray) -> FloatArray:
    """Return values for all points: those of some rows, spread a little if the rows are few."""
    painted = np.zeros((len(points), values.shape[1]))
    painted[rows] = values
    if 0 < len(rows) < len(points) / 4:
        near = KDTree(points).query_ball_point(points[rows], _RADIUS)
        for around, value in zip(near, values, strict=True):
            old = painted[around]
            painted[around] = np.where(np.abs(value) > np.abs(old), value, old)
    return painted


def _on_cortex(
    found: Findings,
    locations: IntArray,
    values: FloatArray,
    foci: IntArray,
    zones: Any,
    all_zones: bool,
    options: dict[str, Any],
) -> mne.viz.Brain:
    """Paint the subject's own cortex, or the template's."""
    stc, space, surface = found.stc, found.space, options.get("surface", "inflated")
    folder = own_folder(space, surface, found.subjects_dir)
    subject = folder or template_subjects_dir() / "fsaverage"
    atlas = None if zones is None else vertex_zones(space, folder, zones, found.subjects_dir)
    _check_viewer()
    parts, vertices, marks = [], [], []
    for hemi, rows, used in hemispheres(space):
        points = read_surface(folder, hemi, surface)[0]
        used = vertices_on(points, space, hemi, rows, used)
        own = np.arange(len(space.positions))[rows]
        here = np.isin(locations, own)
        painted = _widened(points[used], np.searchsorted(own, locations[here]), values[here])
        marks += [(hemi, used[x - own[0]], n) for n, x in enumerate(foci) if x in own]
        # Zeros all around, or MNE would spread a part of the cortex over the whole.
        step = (
            np.percentile(KDTree(points[used]).query(points[used], [2])[0], 95)
            if len(used) > 1
            else 0
        )
        far = KDTree(points[used]).query(points)[0] > max(2 * step, _RADIUS)
        shown, first = np.unique(np.append(used, np.flatnonzero(far)[::20]), return_index=True)
        parts.append(np.pad(painted, ((0, len(shown)), (0, 0)))[np.minimum(first, len(used))])
        vertices.append(shown)
    estimate = mne.SourceEstimate(np.vstack(parts), vertices, stc.tmin, stc.tstep, subject.name)
    defaults = {
        "subjects_dir": subject.parent,
        "size": (1100, 750),
        "hemi": "split",
        "views": ["lateral", "medial"],
        "smoothing_steps": "nearest",
    }
    brain = estimate.plot(**defaults | options)
    hemis = [x for x in fsaverage.HEMIS if options.get("hemi", x) in (x, "both", "split")]
    for hemi, vertex, number in marks:
        if hemi in hemis:
            brain.add_foci([vertex], True, hemi=hemi, color=to_hex(f"C{number}"), scale_factor=0.7)
    if atlas is not None:
        for hemi in hemis:
            names, index = atlas[0], atlas[1][hemi]
            at_foci = index[[vertex for side, vertex, _ in marks if side == hemi]]
            style = dict(hemi=hemi, color=(0.3, 0.3, 0.3, 1), subject=subject.name)
            labels = [
                mne.Label(np.flatnonzero(index == zone), name=names[zone], **style)
                for zone in np.unique(index if all_zones else at_foci)
                if zone >= 0
            ]
            if labels:
                brain.add_annotation(
                    labels, alpha=0.25, hemi=hemi, color=(0.2, 0.2, 0.2), remove_existing=False
                )
    return brain


def _in_volume(
    found: Findings,
    locations: IntArray,
    values: FloatArray,
    foci: IntArray,
    options: dict[str, Any],
) -> mne.viz.Brain:
    """Fill a translucent brain: the subject's own, or else the template, by MNI position."""
    stc, space, subjects_dir = found.stc, found.space, found.subjects_dir
    folder = own_folder(space, "white", subjects_dir)
    if folder is not None and subject_mri(folder) is not None:
        positions = 1e3 * in_mri(space.mri_positions)
    else:
        positions, unknown = mni_positions(space, subjects_dir)
        if unknown:
            raise ValueError(
                f"There is no brain to draw these sources in. {unknown[0]} Use plot(), which "
                "needs none."
            )
        if not fsaverage.is_fsaverage(space.subject):
            logger.info(f"{space.subject} has no surfaces, so this is fsaverage, in MNI space.")
        folder = template_subjects_dir() / "fsaverage"
    _check_viewer()
    # A regular grid serves every kind of source space, and a saved fit has none.
    centre = (positions.min(axis=0) + positions.max(axis=0)) / 2
    radius = np.linalg.norm(positions - centre, axis=1).max() + 2 * _RADIUS
    grid = mne.setup_volume_source_space(
        folder.name,
        _VOXEL,
        subject_mri(folder),
        sphere=np.append(centre, radius) / 1e3,
        mindist=0,
        subjects_dir=folder.parent,
        add_interpolator=False,
        verbose="error",
    )
    used = grid[0]["vertno"]
    data = _paint(1e3 * grid[0]["rr"][used], positions[locations], values, 1.3 * _RADIUS)
    estimate = mne.VolSourceEstimate(data, [used], stc.tmin, stc.tstep, folder.name)
    defaults = {
        "src": grid,
        "subjects_dir": folder.parent,
        "views": ["sagittal", "axial"],
        "view_layout": "horizontal",
        "alpha": 0.2,
        "size": (1400, 650),
    }
    defaults["volume_options"] = {"resolution": 2.0, "alpha": 0.6, "surface_alpha": 0.0}
    brain = estimate.plot_3d(**defaults | options)
    for number in np.flatnonzero(foci >= 0):
        point = positions[foci[number]]
        hemi = "lh" if options.get("hemi") == "lh" else "rh"
        brain.add_foci(point[None], hemi=hemi, color=to_hex(f"C{number}"), scale_factor=0.7)
    return brain


def _runs(code: str) -> bool:
    """Try some 3-D drawing in another process, which a failure kills."""
    try:
        command = [sys.executable, "-P", "-c", code]
        return subprocess.run(command, capture_output=True, timeout=120).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


@cache
def _has_opengl() -> bool:
    """Tell whether pyvista can draw. Without a driver VTK claims that it can."""
    return _runs(_OPENGL_PROBE)


def _check_viewer() -> None:
    """Raise ``RuntimeError``, saying what to install, unless MNE's viewer can open."""
    with mne.use_log_level("error"):
        backend = mne.viz.get_3d_backend()
    if backend == "notebook":
        if _has_opengl():
            return
        raise RuntimeError(
            f"MNE's 3-D viewer needs OpenGL. On Debian, install {_OPENGL_PACKAGES}. {_STILL}"
        )
    if backend is None or find_spec("qtpy") is None:
        raise RuntimeError(f"MNE's 3-D viewer needs Qt: pip install 'mne-sparse[3d]'. {_STILL}")
    from qtpy.QtWidgets import QApplication

    # An application that is running has a display; whether OpenGL works is another matter.
    if not (_has_opengl() if QApplication.instance() else _runs(_QT_PROBE)):
        raise RuntimeError(
            "MNE's 3-D viewer cannot open a window: there is no display, or Qt or OpenGL lacks a "
            f"library. On Debian, install {_QT_PACKAGES}; without a screen, also install xvfb and "
            f"start Python with xvfb-run. In Jupyter, try "
            f"mne.viz.set_3d_backend('notebook'). {_STILL}"
        )
