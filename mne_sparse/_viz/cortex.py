"""A subject's cortex, coloured by a scene and drawn in views."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.figure import FigureBase
from matplotlib.gridspec import SubplotSpec
from matplotlib.tri import Triangulation
from nibabel.freesurfer import read_morph_data
from scipy.spatial import KDTree

from .._head import fsaverage
from .._head.estimates import coarse_vertices, hemispheres
from .._head.fsaverage import subject_folder
from .._head.space import Space
from .._head.zones import map_zones
from .._solvers.types import FloatArray, IntArray
from .scene import Scene, draw_marker

SURFACES = ("inflated", "pial", "white")

_LIGHT = np.array([-0.25, 0.35, 0.9])
_AMBIENT, _DIFFUSE = 0.45, 0.65

# Of each view, the directions to the right of the picture and to its top.
_FROM_LEFT, _FROM_RIGHT = ((0, -1, 0), (0, 0, 1)), ((0, 1, 0), (0, 0, 1))
_ONE_SIDED = {
    "lateral": {"lh": _FROM_LEFT, "rh": _FROM_RIGHT},
    "medial": {"lh": _FROM_RIGHT, "rh": _FROM_LEFT},
}
_TWO_SIDED = {
    "dorsal": ((1, 0, 0), (0, 1, 0)),
    "ventral": ((-1, 0, 0), (0, 1, 0)),
    "rostral": ((-1, 0, 0), (0, 0, 1)),
    "caudal": ((1, 0, 0), (0, 0, 1)),
}
VIEWS = (*_ONE_SIDED, *_TWO_SIDED)


@dataclass(frozen=True)
class Mesh:
    """One hemisphere, in mm.

    Attributes
    ----------
    shade : ndarray, shape (n_vertices,)
        The grey of the bare cortex.
    nearest : ndarray of int, shape (n_vertices,)
        The location whose colour each vertex takes, or -1.
    vertex_of : dict
        The vertex that stands for each location of this hemisphere.
    borders : ndarray, shape (n_segments, 2, 3)
        The ends of the lines between zones.
    """

    vertices: FloatArray
    triangles: IntArray
    normals: FloatArray
    shade: FloatArray
    nearest: IntArray
    vertex_of: dict[int, int]
    borders: FloatArray

    def colors(self, scene: Scene) -> FloatArray:
        """Return the RGB colour of each vertex."""
        paint = np.vstack([scene.colors(), np.zeros(4)])[self.nearest]
        return paint[:, :3] * paint[:, 3:] + self.shade[:, None] * (1 - paint[:, 3:])


def has_surface(space: Space, surface: str, subjects_dir: str | Path | None) -> bool:
    """Tell whether a space's cortex can be drawn."""
    known = fsaverage.is_fsaverage(space.subject) or own_folder(space, surface, subjects_dir)
    return bool(space.n_cortical and known)


def check_surface(space: Space, surface: str, subjects_dir: str | Path | None, other: str) -> None:
    """Refuse a cortex that cannot be drawn; ``other`` says what to do without it."""
    if not has_surface(space, surface, subjects_dir):
        raise FileNotFoundError(
            f"surface={surface!r} needs {space.subject}/surf/lh.{surface} and rh.{surface} in "
            f"subjects_dir. Give that folder, or {other}."
        )


def make_meshes(
    space: Space, surface: str, zones: Any, subjects_dir: str | Path | None
) -> dict[str, Mesh]:
    """Return the two hemispheres, side by side."""
    folder = own_folder(space, surface, subjects_dir)
    shapes = {hemi: read_surface(folder, hemi, surface) for hemi in fsaverage.HEMIS}
    zone_of = None if zones is None else vertex_zones(space, folder, zones, subjects_dir)[1]
    meshes = {}
    for hemi, rows, used in hemispheres(space):
        vertices, triangles = shapes[hemi]
        if surface == "inflated":  # Each inflated hemisphere has its own origin.
            edge = vertices[:, 0].max() + 2 if hemi == "lh" else vertices[:, 0].min() - 2
            vertices = vertices - [edge, 0, 0]
        used = vertices_on(vertices, space, hemi, rows, used)
        own = np.arange(len(space.positions))[rows]
        borders: FloatArray = np.zeros((0, 2, 3))
        if zone_of is not None:
            borders = _borders(vertices, triangles, zone_of[hemi])
        meshes[hemi] = Mesh(
            vertices,
            triangles,
            _normals(vertices, triangles),
            _shade(folder, hemi),
            nearest=np.append(own, -1)[_nearest(used, vertices)],
            vertex_of=dict(zip(own.tolist(), used.tolist(), strict=True)),
            borders=borders,
        )
    return meshes


def vertices_on(
    points: FloatArray, space: Space, hemi: str, rows: slice, used: IntArray
) -> IntArray:
    """Return the vertex of a surface that stands for each location of a hemisphere."""
    if used.max(initial=0) < len(points):
        return used
    if not fsaverage.is_fsaverage(space.subject):
        raise ValueError(
            f"The sources have vertices that {space.subject}/surf/{hemi}.* lacks. Give the "
            "subjects_dir that the source space was made from."
        )
    return coarse_vertices(hemi, used, space.mri_positions[rows])


def own_folder(space: Space, surface: str, subjects_dir: str | Path | None) -> Path | None:
    """Return the subject's folder, if it holds that surface."""
    folder = subject_folder(space.subject, subjects_dir)
    names = [f"{hemi}.{surface}" for hemi in fsaverage.HEMIS]
    return folder if folder and all((folder / "surf" / n).is_file() for n in names) else None


def read_surface(folder: Path | None, hemi: str, surface: str) -> tuple[FloatArray, IntArray]:
    """Return the vertices (mm) and triangles of a folder's surface, or of the template's."""
    if folder is None:
        vertices, triangles = fsaverage.cortex(hemi, surface)
    else:
        vertices, triangles = mne.read_surface(folder / "surf" / f"{hemi}.{surface}", verbose=False)
    return vertices.astype(float), triangles.astype(int)


def _shade(folder: Path | None, hemi: str) -> FloatArray:
    """Return a grey for each vertex, darker in the sulci."""
    if folder is None:
        curvature = fsaverage.cortex(hemi, "curv")[0]
    elif (folder / "surf" / f"{hemi}.curv").is_file():
        curvature = read_morph_data(folder / "surf" / f"{hemi}.curv")
    else:
        curvature = np.zeros(1)
    return 0.77 - 0.11 * np.tanh(25 * curvature)


def _nearest(used: IntArray, vertices: FloatArray) -> IntArray:
    """Return for each vertex the nearest of those ``used``, or their number if none is near."""
    if len(used) < 2:
        return np.full(len(vertices), len(used))
    tree = KDTree(vertices[used])
    spacing = np.percentile(tree.query(vertices[used], k=2)[0][:, 1], 90)
    return tree.query(vertices, distance_upper_bound=1.5 * spacing + 1e-6)[1]


def _normals(vertices: FloatArray, triangles: IntArray) -> FloatArray:
    """Return the mean direction of the triangles around each vertex."""
    surface = dict(rr=vertices, tris=triangles)
    return mne.surface.complete_surface_info(surface, do_neighbor_tri=False, verbose=False)["nn"]


def vertex_zones(
    space: Space, folder: Path | None, zones: Any, subjects_dir: str | Path | None
) -> tuple[list[str], dict[str, IntArray]]:
    """Return the names of the zones, and the zone of each hemisphere's vertices."""
    whites = [read_surface(folder, hemi, "white") for hemi in fsaverage.HEMIS]
    everywhere = Space(
        kind="surface",
        subject=space.subject,
        vertices=[np.arange(len(vertices)) for vertices, _ in whites],
        positions=np.vstack([vertices for vertices, _ in whites]) / 1e3,
        normals=np.vstack([_normals(*white) for white in whites]),
        mri_head=np.eye(4),
    )
    found = map_zones(zones, everywhere, subjects_dir)
    return found.names, {hemi: found.index[rows] for hemi, rows, _ in hemispheres(everywhere)}


def _borders(vertices: FloatArray, triangles: IntArray, zones: IntArray) -> FloatArray:
    """Join the middle of each edge between two zones to the middle of its triangle's crossings."""
    following = np.roll(triangles, -1, axis=1)
    crossed = zones[triangles] != zones[following]
    mixed = crossed.any(axis=1)
    middles = (vertices[triangles[mixed]] + vertices[following[mixed]]) / 2
    crossed = crossed[mixed]
    hubs = np.sum(middles * crossed[..., None], axis=1) / crossed.sum(axis=1, keepdims=True)
    return np.stack([middles[crossed], hubs[np.nonzero(crossed)[0]]], axis=1)


def _sort_triangles(
    axes: Axes, points: FloatArray, triangles: IntArray, normals: FloatArray, colors: FloatArray
) -> None:
    """Draw the triangles from the back to the front."""
    light = _AMBIENT + _DIFFUSE * np.clip(normals @ _LIGHT, 0, 1)
    x, y = points[triangles[:, 1:], :2].T - points[triangles[:, :1], :2].T
    triangles = triangles[x[0] * y[1] > x[1] * y[0]]  # those that face the viewer
    triangles = triangles[np.argsort(points[triangles, 2].sum(axis=1))]
    flat = Triangulation(points[:, 0], points[:, 1], triangles)
    lit = np.clip(colors * light[:, None], 0, 1)
    axes.add_collection(TriMesh(flat, facecolors=lit, rasterized=True), autolim=False)
    low, high = points.min(axis=0) - 1, points.max(axis=0) + 1
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")


def draw_cortex(
    figure: FigureBase,
    area: SubplotSpec,
    scene: Scene,
    meshes: dict[str, Mesh],
    views: Sequence[str],
    is_narrow: bool,
) -> None:
    """Draw a column for each view. A source that no view shows gets a ring where it is nearest."""
    grid = area.subgridspec(2, len(views), wspace=0.03, hspace=0.2)
    panels = []
    for column, view in enumerate(views):
        if view in _ONE_SIDED:
            for row, side in enumerate(("Left", "Right")):
                hemi = f"{side[0].lower()}h"
                axes = figure.add_subplot(grid[row, column])
                panels.append((axes, f"{side} {view}", [meshes[hemi]], _ONE_SIDED[view][hemi]))
        else:
            sides = "L | R" if _TWO_SIDED[view][0][0] > 0 else "R | L"
            axes = figure.add_subplot(grid[:, column])
            panels.append((axes, f"{view.title()} ({sides})", [*meshes.values()], _TWO_SIDED[view]))

    shown, behind = set(), []
    for axes, title, parts, (right, up) in panels:
        # Without y, matplotlib lays out the hidden ticks to find room for the title.
        axes.set_title(title, size=7 if is_narrow else 9, pad=2, y=1)
        rotation = np.array([right, up, np.cross(right, up)], float)
        for number, xy, depth in _draw_view(axes, scene, parts, rotation):
            if depth == 0:
                draw_marker(axes, xy, number)
                shown.add(number)
            else:
                behind.append((depth, number, axes, xy))
    for _, number, axes, xy in sorted(behind, key=lambda entry: entry[0]):
        if number not in shown:
            draw_marker(axes, xy, number, hidden=True)
            shown.add(number)


def _draw_view(
    axes: Axes, scene: Scene, meshes: list[Mesh], rotation: FloatArray
) -> list[tuple[int, FloatArray, float]]:
    """Draw meshes, and return each source's number, place and depth below what is seen."""
    starts = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes[:-1]])
    points = np.vstack([mesh.vertices for mesh in meshes]) @ rotation.T
    normals = np.vstack([mesh.normals for mesh in meshes]) @ rotation.T
    triangles = np.vstack([mesh.triangles + n for mesh, n in zip(meshes, starts, strict=True)])
    colors = np.vstack([mesh.colors(scene) for mesh in meshes])
    _sort_triangles(axes, points, triangles, normals, colors)
    axes.set_axis_off()

    front = points[normals[:, 2] > 0]
    borders = np.vstack([mesh.borders for mesh in meshes]) @ rotation.T
    if len(borders):
        facing = normals[KDTree(points, balanced_tree=False).query(borders[:, 0])[1], 2] > 0.15
        seen = borders[facing & (_depth(borders[:, 0], front) == 0), :, :2]
        axes.add_collection(LineCollection([*seen], colors="0.2", linewidths=0.4, zorder=3), False)
    vertices = {
        number: start + mesh.vertex_of[location]
        for mesh, start in zip(meshes, starts, strict=True)
        for number, location in scene.numbered.items()
        if location in mesh.vertex_of
    }
    rows = list(vertices.values())
    depths = _depth(points[rows], front) + np.where(
        normals[rows, 2] < 0.25, 1 - normals[rows, 2], 0
    )
    return list(zip(vertices, points[rows, :2], depths, strict=True))


def _depth(points: FloatArray, front: FloatArray) -> FloatArray:
    """Return how far points lie behind a surface that faces +z; 0 if they are on it."""
    nearby = KDTree(front[:, :2], balanced_tree=False).query(points[:, :2], k=4)[1]
    return np.maximum(front[nearby, 2].max(axis=1) - points[:, 2] - 6, 0)
