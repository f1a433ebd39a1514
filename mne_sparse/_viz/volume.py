"""Sources in a glass brain, on MRI slices, or among their candidate locations."""

from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np
from mne.transforms import apply_trans
from scipy.ndimage import map_coordinates

from .._head import fsaverage
from .._head.mni import mni_positions, subject_mri
from .._head.source_grids import in_mri
from .._head.subject import subject_folder, template_subjects_dir
from .._solvers.types import BoolArray, FloatArray
from .scene import Scene, draw_marker

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from matplotlib.gridspec import SubplotSpec

# The axis across each plane, the two within it, and the sides on the picture's left and right.
_PLANES = ((0, [1, 2], "back | front"), (1, [0, 2], "L | R"), (2, [0, 1], "L | R"))
_MAX_SLICED = 3
_SLAB = 5.0  # mm on either side of a slice


def draw_glass_brain(
    figure: "FigureBase",
    area: "SubplotSpec",
    scene: Scene,
    subjects_dir: str | Path | None,
    is_narrow: bool,
) -> None:
    """Draw three projections: in MNI space if that is known, else in the frame of the sources."""
    positions, unknown = mni_positions(scene.space, subjects_dir)
    if unknown:
        positions = 1e3 * scene.space.positions
    else:
        positions = apply_trans(fsaverage.MNI305_TO_MNI152, positions)
    margin = 0.15 if unknown and not is_narrow else 0  # for tick labels
    grid = area.subgridspec(1, 6, width_ratios=[margin + 0.03, 1] * 3, wspace=margin / 2)
    places = [grid[1], grid[3], grid[5]]
    if is_narrow:
        grid = area.subgridspec(2, 2, wspace=0.03, hspace=0.2)
        places = [grid[0, 0], grid[1, 0], grid[:, 1]]
    for across, within, sides in _PLANES:
        axes = figure.add_subplot(places[across], aspect="equal")
        if unknown:
            axes.plot(*positions[:, within].T, ".", color="0.85", ms=3, rasterized=True)
            axes.set(xlabel=f"{'xyz'[within[0]]} (mm)", ylabel=f"{'xyz'[within[1]]} (mm)")
            axes.axison = not is_narrow
        else:
            from nilearn.plotting.glass_brain import plot_brain_schematics

            left, right, bottom, top = plot_brain_schematics(axes, "xyz"[across])
            axes.set(xlim=(left, right), ylim=(bottom, top))
            axes.set_axis_off()
        axes.set_title(sides, size=7 if is_narrow else 9)
        _draw_sources(axes, scene, positions[:, within], np.ones(len(positions), bool))


def draw_slices(
    figure: "FigureBase", area: "SubplotSpec", scene: Scene, subjects_dir: str | Path | None
) -> None:
    """Draw three slices of the subject's MRI through each of the first sources."""
    subject = scene.space.subject
    path = subject_mri(subject_folder(subject, subjects_dir))
    if path is None and fsaverage.is_fsaverage(subject):
        path = subject_mri(template_subjects_dir() / "fsaverage")
    if path is None:
        raise FileNotFoundError(
            f"MRI slices need {subject or '<subject>'}/mri/T1.mgz in subjects_dir. Give that "
            "folder, or use surface='glass'."
        )
    image = nib.load(path)
    values, to_voxels = np.asarray(image.dataobj), np.linalg.inv(image.header.get_vox2ras_tkr())
    positions = 1e3 * in_mri(scene.space.mri_positions)
    white = np.percentile(values[::2, ::2, ::2], 99.9)
    low, high = positions.min(axis=0) - 20, positions.max(axis=0) + 20
    centres = positions[scene.markers[:_MAX_SLICED]] if len(scene.markers) else [(low + high) / 2]
    grid = area.subgridspec(len(centres), 3, wspace=0.03, hspace=0.15)
    for row, centre in enumerate(centres):
        for across, within, sides in _PLANES:
            steps = [np.arange(low[axis], high[axis]) for axis in within]
            points = np.tile(centre, (len(steps[1]), len(steps[0]), 1))
            points[..., within] = np.stack(np.meshgrid(*steps), axis=-1)
            voxels = nib.affines.apply_affine(to_voxels, points)
            picture = map_coordinates(values, np.moveaxis(voxels, -1, 0), float, order=1)
            axes = figure.add_subplot(grid[row, across])
            extent = (steps[0][0] - 0.5, steps[0][-1] + 0.5, steps[1][0] - 0.5, steps[1][-1] + 0.5)
            axes.imshow(picture, "gray", origin="lower", extent=extent, vmin=0, vmax=white)
            axes.set_title(
                f"MRI {'xyz'[across]} = {centre[across]:z.0f} mm ({sides})", size=8, pad=2
            )
            axes.set_axis_off()
            near = np.abs(positions[:, across] - centre[across]) <= _SLAB
            _draw_sources(axes, scene, positions[:, within], near)


def _draw_sources(axes: "Axes", scene: Scene, xy: FloatArray, included: BoolArray) -> None:
    colors = scene.colors()
    drawn = np.flatnonzero(included & (colors[:, 3] > 0.05))
    drawn = drawn[np.lexsort((colors[drawn, 3], scene.strength[drawn]))]
    axes.scatter(xy[drawn, 0], xy[drawn, 1], s=22, c=colors[drawn], linewidths=0, zorder=5)
    for number, location in scene.numbered.items():
        if included[location]:
            draw_marker(axes, xy[location], number)
