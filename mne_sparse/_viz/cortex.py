"""Views of the cortex, with the numbers of the sources and the borders of zones."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from .._solvers.types import FloatArray
from .meshes import Mesh
from .render import Painter
from .scene import draw_marker

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from matplotlib.gridspec import SubplotSpec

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


def draw_cortex(
    figure: "FigureBase",
    area: "SubplotSpec",
    meshes: dict[str, Mesh],
    views: Sequence[str],
    paint: Painter,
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
        for number, xy, depth in _draw_view(axes, parts, rotation, paint):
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
    axes: "Axes", meshes: list[Mesh], rotation: FloatArray, paint: Painter
) -> list[tuple[int, FloatArray, float]]:
    """Draw meshes, and return each source's number, place and depth below what is seen."""
    from matplotlib.collections import LineCollection

    starts = np.cumsum([0] + [len(mesh.vertices) for mesh in meshes[:-1]])
    points = np.vstack([mesh.vertices for mesh in meshes]) @ rotation.T
    normals = np.vstack([mesh.normals for mesh in meshes]) @ rotation.T
    triangles = np.vstack([mesh.triangles + n for mesh, n in zip(meshes, starts, strict=True)])
    paint(axes, points, triangles, normals, np.vstack([mesh.colors for mesh in meshes]))
    axes.set_axis_off()

    front = points[normals[:, 2] > 0]
    borders = np.vstack([mesh.borders for mesh in meshes]) @ rotation.T
    if len(borders):
        facing = normals[KDTree(points, balanced_tree=False).query(borders[:, 0])[1], 2] > 0.15
        seen = borders[facing & (_depth(borders[:, 0], front) == 0), :, :2]
        axes.add_collection(LineCollection([*seen], colors="0.2", linewidths=0.4, zorder=3), False)
    vertices = {
        number: start + vertex
        for mesh, start in zip(meshes, starts, strict=True)
        for number, vertex in mesh.markers.items()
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
