"""A mesh, seen along its z axis, in a matplotlib axes: by pyvista, or else by matplotlib."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._solvers.types import FloatArray, IntArray
from .drivers import check_opengl, has_opengl

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RENDERERS = ("auto", "pyvista", "matplotlib")
#: Draws points (mm), triangles, normals and RGB colours.
Painter = Callable[["Axes", FloatArray, IntArray, FloatArray, FloatArray], None]

_LIGHT = np.array([-0.25, 0.35, 0.9])
_AMBIENT, _DIFFUSE = 0.45, 0.65
_DPI = 300


@contextmanager
def painter(renderer: str) -> Iterator[Painter]:
    """Yield a function that draws a mesh. "auto" takes pyvista where OpenGL works."""
    if renderer == "matplotlib" or (renderer == "auto" and not has_opengl()):
        yield _sort_triangles
        return
    check_opengl('renderer="pyvista"', 'use renderer="matplotlib"')
    import pyvista as pv

    with pv.vtk_verbosity("error"):  # VTK warns of a missing display, which it does not need.
        plotter = pv.Plotter(off_screen=True, notebook=False, lighting="none", border=False)
        try:
            plotter.disable_anti_aliasing()  # Matplotlib smooths the picture as it shrinks it.
            plotter.add_light(pv.Light(position=_LIGHT, light_type="scene light"))
            plotter.enable_parallel_projection()
            yield partial(_photograph, plotter)
        finally:
            plotter.close()


def _frame(axes: "Axes", points: FloatArray) -> tuple[FloatArray, FloatArray]:
    low, high = points.min(axis=0) - 1, points.max(axis=0) + 1
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    return low, high


def _photograph(
    plotter: Any,
    axes: "Axes",
    points: FloatArray,
    triangles: IntArray,
    normals: FloatArray,
    colors: FloatArray,
) -> None:
    import pyvista as pv

    low, high = _frame(axes, points)
    centre, size = (low + high) / 2, high - low
    surface = pv.PolyData.from_regular_faces(points, triangles)
    surface.point_data.active_normals = normals
    rgb = np.round(255 * colors).astype(np.uint8)
    shading = dict(ambient=_AMBIENT, diffuse=_DIFFUSE, specular=0, smooth_shading=False)
    actor = plotter.add_mesh(surface, scalars=rgb, rgb=True, name="cortex", render=False, **shading)
    actor.prop.interpolation = "phong"
    width = int(np.clip(_DPI * axes.bbox.width / axes.figure.dpi, 64, 1500))
    plotter.window_size = [width, round(width * size[1] / size[0])]
    plotter.camera_position = [centre + [0, 0, 2 * size[2]], centre, (0, 1, 0)]
    plotter.camera.parallel_scale = size[1] / 2
    plotter.set_background("white")
    plotter.reset_camera_clipping_range()
    plotter.render()
    picture = plotter.screenshot(transparent_background=True)
    axes.imshow(picture, extent=(low[0], high[0], low[1], high[1]))


def _sort_triangles(
    axes: "Axes", points: FloatArray, triangles: IntArray, normals: FloatArray, colors: FloatArray
) -> None:
    """Draw the triangles from the back to the front."""
    from matplotlib.collections import TriMesh
    from matplotlib.tri import Triangulation

    light = _AMBIENT + _DIFFUSE * np.clip(normals @ _LIGHT, 0, 1)
    x, y = points[triangles[:, 1:], :2].T - points[triangles[:, :1], :2].T
    triangles = triangles[x[0] * y[1] > x[1] * y[0]]  # those that face the viewer
    triangles = triangles[np.argsort(points[triangles, 2].sum(axis=1))]
    flat = Triangulation(points[:, 0], points[:, 1], triangles)
    lit = np.clip(colors * light[:, None], 0, 1)
    axes.add_collection(TriMesh(flat, facecolors=lit, rasterized=True), autolim=False)
    _frame(axes, points)
