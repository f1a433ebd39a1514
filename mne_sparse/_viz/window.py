"""A still picture's scene in a pyvista window."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .drivers import check_opengl
from .meshes import Mesh
from .scene import Scene

if TYPE_CHECKING:
    import pyvista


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
        markers = dict(enumerate(points[scene.markers]))
    for number, point in markers.items():
        ball = pv.Sphere(radius=4.0, center=point)
        plotter.add_mesh(ball, color=to_rgb(f"C{number}"), label=f"Source {number}")
    if markers:
        plotter.add_legend(bcolor="white", size=(0.15, 0.04 * len(markers)))
    plotter.view_yz(negative=True)
    return plotter
