"""Sources in 3-D: in MNE's viewer, or a still picture's scene in a pyvista window."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from matplotlib.colors import to_hex
from mne.utils import logger
from scipy.spatial import KDTree

from .._head import fsaverage
from .._head.anatomy import mni_positions, subject_mri
from .._head.estimates import Estimate, hemispheres, in_mri, locate
from .._head.fsaverage import template_subjects_dir
from .._head.space import Space
from .._solvers.types import FloatArray, IntArray
from .cortex import Mesh, has_surface, own_folder, read_surface, vertex_zones, vertices_on
from .drivers import check_opengl, check_viewer
from .scene import MAX_MARKERS, Scene, sample_at, table_locations, usable_folder

if TYPE_CHECKING:
    import pandas as pd
    import pyvista

#: A source is drawn with at least this radius, in mm, or it would be hidden under its focus.
_RADIUS = 9.0
#: The step of the grid on which a volume is drawn, in mm.
_VOXEL = 5.0


def open_brain(
    stc: Estimate,
    space: Space,
    *,
    table: "pd.DataFrame | None" = None,
    members: Sequence[IntArray] | None = None,
    time_courses: FloatArray | None = None,
    zones: Any = None,
    all_zones: bool = True,
    subjects_dir: str | Path | None = None,
    time: float | None = None,
    signed: bool = False,
    doubt: str = "",
    **options: Any,
) -> mne.viz.Brain:
    """Show an estimate in nA·m, with colour limits, foci and borders that suit sparse sources.

    Parameters
    ----------
    stc : mne.SourceEstimate
        Any class, in A·m, on the active vertices or on all. It may be empty.
    space : Space
        Its source space.
    table : pandas.DataFrame | None
        The first ten rows' ``x_m``, ``y_m`` and ``z_m`` get foci, coloured as in the still figures.
    members : list of ndarray | None
        The locations of each source. With ``time_courses``, a source is painted with its total
        moment, so that a patch is as bright as a point of the same moment.
    time_courses : ndarray, shape (n_sources, n_times) | None
        In A·m.
    zones : str | path-like | list of mne.Label | None
        Zones whose borders to draw on the cortex.
    all_zones : bool
        False draws only those that hold a focus.
    subjects_dir : path-like | None
        The FreeSurfer subjects folder. fsaverage needs none.
    time : float | None
        Where the slider starts, in seconds. None is the peak.
    signed : bool
        Whether the sign means something, and gets a colour.
    doubt : str
        Why the result is doubtful. It is written in the window.
    **options : dict
        For :meth:`mne.SourceEstimate.plot`, or in a volume :meth:`mne.VolSourceEstimate.plot_3d`.

    Returns
    -------
    brain : mne.viz.Brain
        The window.
    """
    subjects_dir = usable_folder(subjects_dir)
    locations, values = _values(stc, space, members, time_courses, signed)
    sample = np.abs(values).sum(axis=0).argmax() if time is None else sample_at(stc, time)
    foci = np.zeros(0, int) if table is None else table_locations(table, space)[:MAX_MARKERS]
    on_cortex = space.n_cortical > np.concatenate([locations, foci]).max(initial=0)
    surface = options.get("surface", "inflated")
    anatomy: _Cortex | _Volume
    if on_cortex and has_surface(space, surface, subjects_dir):
        anatomy = _Cortex(space, subjects_dir, surface, zones, all_zones)
    elif on_cortex and "surface" in options:
        raise FileNotFoundError(
            f"surface={surface!r} needs {space.subject}/surf/lh.{surface} and rh.{surface} in "
            "subjects_dir. Give that folder, or leave surface out."
        )
    else:
        anatomy = _Volume(space, subjects_dir)
    check_viewer()
    defaults = {
        "subjects_dir": anatomy.subjects_dir,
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
    brain = anatomy.open(locations, values, stc, foci, defaults | options)
    lines = textwrap.wrap(f"Doubtful: {doubt}", 55) if doubt else []
    if table is not None:
        lines += [f"Deep, not shown: {table['name'].iloc[n]}" for n in np.flatnonzero(foci < 0)]
    if lines := lines or ["No source"] * (not len(locations)):
        brain.add_text(
            0.02, 0.97 - 0.05 * len(lines), "\n".join(lines), "verdict", "#8a4b00", font_size=9
        )
    return brain


def _values(
    stc: Estimate,
    space: Space,
    members: Sequence[IntArray] | None,
    time_courses: FloatArray | None,
    signed: bool,
) -> tuple[IntArray, FloatArray]:
    """Return the locations to paint, and their values in nA·m, shape (n, n_times)."""
    data = np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else stc.data
    active = data.any(axis=1)
    locations, values = locate(stc, space)[active], data[active]
    if members and time_courses is not None and np.isin(locations, np.concatenate(members)).all():
        values = np.zeros(values.shape)
        for inside, course in zip(members, time_courses, strict=True):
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


class _Cortex:
    """The subject's own cortex, or the template's."""

    def __init__(
        self,
        space: Space,
        subjects_dir: str | Path | None,
        surface: str,
        zones: Any,
        all_zones: bool,
    ) -> None:
        self.all_zones = all_zones
        self.space, self.folder = space, own_folder(space, surface, subjects_dir)
        folder = self.folder or template_subjects_dir() / "fsaverage"
        self.subject, self.subjects_dir, self.surface = folder.name, folder.parent, surface
        self.zones = (
            None if zones is None else vertex_zones(space, self.folder, zones, subjects_dir)
        )

    def open(
        self,
        locations: IntArray,
        values: FloatArray,
        stc: Estimate,
        foci: IntArray,
        options: dict[str, Any],
    ) -> mne.viz.Brain:
        parts, vertices, marks = [], [], []
        for hemi, rows, used in hemispheres(self.space):
            points = read_surface(self.folder, hemi, self.surface)[0]
            used = vertices_on(points, self.space, hemi, rows, used)
            own = np.arange(len(self.space.positions))[rows]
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
        estimate = mne.SourceEstimate(np.vstack(parts), vertices, stc.tmin, stc.tstep, self.subject)
        defaults = {
            "size": (1100, 750),
            "hemi": "split",
            "views": ["lateral", "medial"],
            "smoothing_steps": "nearest",
        }
        brain = estimate.plot(**defaults | options)
        hemis = [x for x in fsaverage.HEMIS if options.get("hemi", x) in (x, "both", "split")]
        for hemi, vertex, number in marks:
            if hemi in hemis:
                brain.add_foci(
                    [vertex], True, hemi=hemi, color=to_hex(f"C{number}"), scale_factor=0.7
                )
        for hemi in hemis if self.zones else ():
            self._draw_borders(brain, hemi, [vertex for side, vertex, _ in marks if side == hemi])
        return brain

    def _draw_borders(self, brain: mne.viz.Brain, hemi: str, foci: list[int]) -> None:
        assert self.zones is not None
        names, index = self.zones[0], self.zones[1][hemi]
        labels = [
            mne.Label(
                np.flatnonzero(index == zone),
                hemi=hemi,
                name=names[zone],
                color=(0.3, 0.3, 0.3, 1),
                subject=self.subject,
            )
            for zone in np.unique(index if self.all_zones else index[foci])
            if zone >= 0
        ]
        if labels:
            brain.add_annotation(
                labels, alpha=0.25, hemi=hemi, color=(0.2, 0.2, 0.2), remove_existing=False
            )


class _Volume:
    """A translucent brain: the subject's own, or else the template, by MNI position."""

    def __init__(self, space: Space, subjects_dir: str | Path | None) -> None:
        folder = own_folder(space, "white", subjects_dir)
        if folder is not None and subject_mri(folder) is not None:
            self.positions = 1e3 * in_mri(space.mri_positions)
        else:
            self.positions, unknown = mni_positions(space, subjects_dir)
            if unknown:
                raise ValueError(
                    f"There is no brain to draw these sources in. {unknown[0]} Use plot(), which "
                    "needs none."
                )
            if not fsaverage.is_fsaverage(space.subject):
                logger.info(f"{space.subject} has no surfaces, so this is fsaverage, in MNI space.")
            folder = template_subjects_dir() / "fsaverage"
        self.subject, self.subjects_dir = folder.name, folder.parent

    def open(
        self,
        locations: IntArray,
        values: FloatArray,
        stc: Estimate,
        foci: IntArray,
        options: dict[str, Any],
    ) -> mne.viz.Brain:
        # A regular grid serves every kind of source space, and a saved fit has none.
        centre = (self.positions.min(axis=0) + self.positions.max(axis=0)) / 2
        radius = np.linalg.norm(self.positions - centre, axis=1).max() + 2 * _RADIUS
        grid = mne.setup_volume_source_space(
            self.subject,
            _VOXEL,
            subject_mri(self.subjects_dir / self.subject),
            sphere=np.append(centre, radius) / 1e3,
            mindist=0,
            subjects_dir=self.subjects_dir,
            add_interpolator=False,
            verbose="error",
        )
        used = grid[0]["vertno"]
        data = _paint(1e3 * grid[0]["rr"][used], self.positions[locations], values, 1.3 * _RADIUS)
        estimate = mne.VolSourceEstimate(data, [used], stc.tmin, stc.tstep, self.subject)
        defaults = {
            "src": grid,
            "views": ["sagittal", "axial"],
            "view_layout": "horizontal",
            "alpha": 0.2,
            "size": (1400, 650),
        }
        defaults["volume_options"] = {"resolution": 2.0, "alpha": 0.6, "surface_alpha": 0.0}
        brain = estimate.plot_3d(**defaults | options)
        for number in np.flatnonzero(foci >= 0):
            point = self.positions[foci[number]]
            hemi = "lh" if options.get("hemi") == "lh" else "rh"
            brain.add_foci(point[None], hemi=hemi, color=to_hex(f"C{number}"), scale_factor=0.7)
        return brain


def make_plotter(scene: Scene, meshes: Sequence[Mesh], title: str | None) -> "pyvista.Plotter":
    """Return a 3-D view of the cortex, or with no meshes of the cloud of locations."""
    check_opengl("The interactive view", "leave interactive=False")
    import pyvista as pv
    from matplotlib.colors import to_rgb

    plotter = pv.Plotter(title=title or "Sources")
    plotter.set_background("white")
    markers = {n: mesh.vertices[v] for mesh in meshes for n, v in mesh.markers.items()}
    for mesh in meshes:
        surface = pv.PolyData.from_regular_faces(mesh.vertices, mesh.triangles)
        rgb = (255 * mesh.colors).astype(np.uint8)
        plotter.add_mesh(surface, scalars=rgb, rgb=True, smooth_shading=True, ambient=0.25)
        if len(mesh.borders):
            lines = pv.line_segments_from_points(mesh.borders.reshape(-1, 3))
            plotter.add_mesh(lines, color="black", line_width=2)
    if not meshes:
        points, colors = 1e3 * scene.space.positions, scene.colors()
        colors[colors[:, 3] < 0.1] = (0.5, 0.5, 0.5, 0.1)
        plotter.add_points(points, scalars=colors, rgba=True, point_size=6)
        markers = {number: 1e3 * point for number, point in scene.points().items()}
    for number, point in markers.items():
        ball = pv.Sphere(radius=4.0, center=point)
        plotter.add_mesh(ball, color=to_rgb(f"C{number}"), label=f"Source {number}")
    if markers:
        plotter.add_legend(bcolor="white", size=(0.15, 0.04 * len(markers)))
    plotter.view_yz(negative=True)
    return plotter
