"""A picture of any sparse estimate: on the cortex, in a glass brain or on MRI slices."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.gridspec import SubplotSpec
from mne.transforms import apply_trans
from mne.utils import logger
from scipy.ndimage import map_coordinates

from .._head import fsaverage
from .._head.anatomy import mni_positions, subject_mri
from .._head.estimates import Estimate, in_mri, space_of
from .._head.fsaverage import subject_folder, template_subjects_dir
from .._head.space import Space
from .._solvers.types import BoolArray, FloatArray
from .cortex import SURFACES, VIEWS, Mesh, check_surface, draw_cortex, has_surface, make_meshes
from .scene import Findings, Scene, draw_key, draw_marker, plain
from .viewer import open_window

DEFAULT_VIEWS = ("lateral", "medial", "dorsal", "ventral")
_FILE_BACKENDS = ("agg", "cairo", "pdf", "pgf", "ps", "svg")

# The axis across each plane, the two within it, and the sides on the picture's left and right.
_PLANES = ((0, [1, 2], "back | front"), (1, [0, 2], "L | R"), (2, [0, 1], "L | R"))
_MAX_SLICED = 3
_SLAB = 5.0  # mm on either side of a slice


def plot_sources(
    stc: Estimate,
    src: mne.SourceSpaces | mne.Forward,
    *,
    subjects_dir: str | Path | None = None,
    surface: str = "auto",
    views: str | Sequence[str] = DEFAULT_VIEWS,
    time: float | None = None,
    probability: Estimate | None = None,
    zones: Any = None,
    title: str | None = None,
    interactive: bool = False,
    fig: FigureBase | None = None,
    show: bool = True,
) -> Any:
    """Draw the sources of any sparse estimate on the cortex or in the head.

    Up to ten sources are numbered, strongest first. A patch, a zone or a wider estimate is
    coloured by its moment, in nA·m. A source that no view shows is drawn as a ring.

    Parameters
    ----------
    stc : mne.SourceEstimate
        Surface, volume or mixed; scalar or vector; in A·m. It may be empty.
    src : mne.SourceSpaces | mne.Forward
        The source space of the estimate, or its forward.
    subjects_dir : path-like | None
        The FreeSurfer subjects folder. fsaverage needs none.
    surface : "auto" | "inflated" | "pial" | "white" | "glass" | "mri"
        What to draw on. "glass" is a glass brain, or the source locations where MNI coordinates
        are unknown. "mri" is three slices through each of the first three sources. "auto" is the
        inflated cortex if every source lies on a cortex that can be read, else "glass".
    views : str | list of str
        Of the cortex: "lateral", "medial", "dorsal", "ventral", "rostral", "caudal".
    time : float | None
        The time to show, in seconds. None shows each location's peak.
    probability : mne.SourceEstimate | None
        Maps of where each source may be, such as :attr:`SparseFit.probability`.
    zones : str | path-like | list of mne.Label | None
        Zones whose borders to draw on the cortex, such as ``"aparc"``.
    title : str | None
        The figure's title.
    interactive : bool
        Whether to open MNE's 3-D viewer in place of a figure. It needs the ``3d`` extra.
    fig : matplotlib.figure.Figure | matplotlib.figure.SubFigure | None
        Where to draw. None makes a new figure.
    show : bool
        Whether to show the result, if there is a screen.

    Returns
    -------
    fig : matplotlib.figure.Figure | mne.viz.Brain
        The figure, or the window if ``interactive``.

    Examples
    --------
    >>> fig = mne_sparse.plot_sources(stc, forward["src"], zones="aparc")
    >>> fig.savefig("sources.png")
    """
    found = Findings(stc, space_of(src, subjects_dir), subjects_dir, probability)
    if interactive:
        return open_window(found, time, show, surface, title=title, zones=zones)
    brain = Brain.choose(found.scene(time), subjects_dir, surface, views, zones)
    return plot_brain(brain, title, fig, show)


def plot_brain(brain: "Brain", title: str | None, fig: FigureBase | None, show: bool) -> FigureBase:
    """Return a figure of the brain alone."""
    with drawing(fig, (11, brain.height + 1.2), title, show) as figure:
        brain.draw(figure, figure.add_gridspec(left=0.02, right=0.98, bottom=0.01, top=0.88)[0])
    return figure


@dataclass(frozen=True)
class Brain:
    """A scene and what it is drawn on."""

    scene: Scene
    subjects_dir: str | Path | None
    surface: str
    views: Sequence[str]
    meshes: dict[str, Mesh]

    @classmethod
    def choose(
        cls,
        scene: Scene,
        subjects_dir: str | Path | None,
        surface: str = "auto",
        views: str | Sequence[str] = DEFAULT_VIEWS,
        zones: Any = None,
    ) -> "Brain":
        """Check the options of :func:`plot_sources`, and read the cortex if it is wanted."""
        choices = ("auto", *SURFACES, "glass", "mri")
        if surface not in choices:
            raise ValueError(f"surface must be one of {choices}, got {surface!r}.")
        views = [views] if isinstance(views, str) else list(views)
        if not views or not set(views) <= set(VIEWS):
            raise ValueError(f"views must be some of {VIEWS}, got {views!r}.")
        space = scene.space
        off_cortex = bool(scene.strength[space.n_cortical :].any()) or not space.n_cortical
        if surface == "auto":
            readable = [s for s in SURFACES if has_surface(space, s, subjects_dir)]
            surface = readable[0] if readable and not (off_cortex or scene.needs_depth) else "glass"
            if not readable and not off_cortex:
                logger.info(
                    f"{space.subject}/surf/?h.inflated in subjects_dir would give a cortex."
                )
        if surface not in SURFACES:
            return cls(scene, subjects_dir, surface, views, {})
        if off_cortex:
            raise ValueError(
                f"surface={surface!r} cannot show sources in a volume. Use 'glass' or 'mri'."
            )
        check_surface(space, surface, subjects_dir, "use surface='glass'")
        meshes = make_meshes(space, surface, zones, subjects_dir)
        return cls(scene, subjects_dir, surface, views, meshes)

    @property
    def height(self) -> float:
        """The inches that the picture needs in a figure 11 inches wide."""
        return 2.4 * min(max(len(self.scene.markers), 1.6), 3) if self.surface == "mri" else 4.0

    def draw(self, figure: FigureBase, area: SubplotSpec, named: bool = False) -> None:
        """Draw the brain and its key. ``named`` sources have a legend elsewhere."""
        grid = area.subgridspec(2, 1, height_ratios=[self.height, 0.75], hspace=0.1)
        self.draw_picture(figure, grid[0])
        draw_key(figure, figure.add_subplot(grid[1]), self.scene, named)

    def draw_picture(
        self, figure: FigureBase, picture: SubplotSpec, is_narrow: bool = False
    ) -> None:
        """Draw the brain alone, across the figure or in a narrow column."""
        if self.meshes:
            draw_cortex(figure, picture, self.scene, self.meshes, self.views, is_narrow)
        elif self.surface == "mri":
            draw_slices(figure, picture, self.scene, self.subjects_dir)
        else:
            draw_glass_brain(figure, picture, self.scene, self.subjects_dir, is_narrow)


@contextmanager
def drawing(
    given: FigureBase | None, size: tuple[float, float], title: str | None, show: bool
) -> Iterator[Any]:
    """Yield the user's figure, or a new one that is then shown unless the backend writes files."""
    figure = given
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size, layout="none", facecolor="white")
    if title:
        figure.suptitle(plain(title, 90))
    yield figure
    if show and given is None and plt.get_backend().lower() not in _FILE_BACKENDS:
        plt.show()


def draw_glass_brain(
    figure: FigureBase,
    area: SubplotSpec,
    scene: Scene,
    subjects_dir: str | Path | None,
    is_narrow: bool,
) -> None:
    """Draw three projections: in MNI space if that is known, else in the frame of the sources."""
    space, numbers = _with_markers(scene)
    positions, unknown = mni_positions(space, subjects_dir)
    if unknown:
        positions = 1e3 * space.positions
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
        _draw_sources(axes, scene, numbers, positions[:, within], np.ones(len(positions), bool))


def draw_slices(
    figure: FigureBase, area: SubplotSpec, scene: Scene, subjects_dir: str | Path | None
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
    space, numbers = _with_markers(scene)
    positions = 1e3 * in_mri(space.mri_positions)
    white = np.percentile(values[::2, ::2, ::2], 99.9)
    low, high = positions.min(axis=0) - 20, positions.max(axis=0) + 20
    centres = positions[len(scene.strength) :][:_MAX_SLICED] if numbers else [(low + high) / 2]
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
            _draw_sources(axes, scene, numbers, positions[:, within], near)


def _with_markers(scene: Scene) -> tuple[Space, list[int]]:
    """Return the space with a further location for each number that is drawn, and those numbers."""
    points = scene.points()
    positions = np.vstack([scene.space.positions, *points.values()])
    return replace(scene.space, positions=positions), list(points)


def _draw_sources(
    axes: Axes, scene: Scene, numbers: list[int], xy: FloatArray, included: BoolArray
) -> None:
    colors = scene.colors()
    drawn = np.flatnonzero(included[: len(colors)] & (colors[:, 3] > 0.05))
    drawn = drawn[np.lexsort((colors[drawn, 3], scene.strength[drawn]))]
    axes.scatter(xy[drawn, 0], xy[drawn, 1], s=22, c=colors[drawn], linewidths=0, zorder=5)
    for location, number in enumerate(numbers, len(colors)):
        if included[location]:
            draw_marker(axes, xy[location], number)
