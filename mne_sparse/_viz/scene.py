"""What a picture of sources shows, whatever it is drawn on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from .._head.estimates import Estimate, locate
from .._head.space import Space
from .._solvers.types import DEEP, SURE, BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

MAX_MARKERS = 10  # one for each colour of matplotlib's cycle
FALL = (0.55, 0.1, 0.65)  # purple, which neither colour scale has
_MARKER_DISTANCE = 0.02  # metres between the peaks of a wide estimate


@dataclass(frozen=True)
class Findings:
    """What every figure takes: an estimate in A·m, and what else is known of its sources."""

    stc: Estimate
    space: Space
    subjects_dir: str | Path | None = None
    probability: Estimate | None = None
    table: Any = None  # A fit's DataFrame of sources, whose rows give them their numbers.
    members: Sequence[IntArray] = ()  # The locations of each row.

    def scene(self, time: float | None = None) -> "Scene":
        """Return the picture of one time, or of each location's peak."""
        return make_scene(self.stc, self.space, self.probability, time, self.table)


@dataclass(frozen=True)
class Scene:
    """Values on every location of a space, and the numbered sources among them.

    Attributes
    ----------
    strength : ndarray, shape (n_locations,)
        Size of the moment, in nA·m.
    probability : ndarray, shape (n_locations,) | None
        Probability relative to the most likely position of a source.
    markers : ndarray of int
        The locations to number, from 0; -1 for a deep source.
    label : str
        What ``strength`` is.
    graded : bool
        Whether weak values fade out, as they must where they would hide the whole brain.
    silent : frozenset of int
        The numbers that are not drawn, because their sources are not active at this time.
    tints : ndarray, shape (n_locations, 4) | None
        Colours that replace those of ``strength`` and ``probability``.
    top : float
        The strength at the end of the colour scale. 0 is the largest.
    falls : ndarray of bool, shape (n_locations,) | None
        Where band power falls, which has a colour of its own.
    deep : dict
        The table's row for the number of each deep source.
    """

    space: Space
    strength: FloatArray
    probability: FloatArray | None
    markers: IntArray
    label: str = "Moment of each vertex (nA·m)"
    graded: bool = False
    silent: frozenset[int] = frozenset()
    tints: FloatArray | None = None
    top: float = 0.0
    falls: BoolArray | None = None
    deep: dict[int, Any] = field(default_factory=dict)

    @property
    def numbered(self) -> dict[int, int]:
        """The location of each number that is drawn, but for the deep sources."""
        return {n: int(x) for n, x in enumerate(self.markers) if n not in self.silent and x >= 0}

    @property
    def needs_depth(self) -> bool:
        """Whether a deep source matters so much that a picture of the cortex would mislead."""
        return any(not row["confidence"] < SURE or not n for n, row in self.deep.items())

    def points(self) -> dict[int, FloatArray]:
        """Return the head-frame position of each number that is drawn."""
        points = {n: self.space.positions[x] for n, x in self.numbered.items()}
        for n in self.deep.keys() - self.silent:
            points[n] = self.deep[n][["x_m", "y_m", "z_m"]].to_numpy(float)
        return dict(sorted(points.items()))

    @property
    def shows_strength(self) -> bool:
        """Whether there is activity that the markers alone do not show."""
        return bool(np.delete(self.strength, self.markers[self.markers >= 0]).any())

    def colors(self) -> FloatArray:
        """Return the RGBA colour of each location: moments over probability over nothing."""
        if self.tints is not None:
            return self.tints.copy()
        rgba: FloatArray = np.zeros((len(self.strength), 4))
        if self.probability is not None:
            rgba = _probability_colors(self.probability)
        if self.shows_strength:
            level = self.strength / (self.top or self.strength.max())
            rgba[level > 0] = _strength_colors(level[level > 0], self.graded)
        if self.falls is not None:
            rgba[self.falls, :3] = FALL
        return rgba

    def with_falls(self, stc: Estimate, probability: Estimate | None, is_fall: Any) -> "Scene":
        """Mark the locations that lose power, and the likely places of the rows that do."""
        falls = np.zeros(len(self.strength), bool)
        if probability is not None:
            maps = probability.data / (probability.data.max(0) + 1e-300)
            falls[locate(probability, self.space)] = is_fall[maps.argmax(1)] & maps.any(1)
        active = stc.data[:, 0] != 0
        falls[locate(stc, self.space)[active]] = stc.data[active, 0] < 0
        return replace(self, falls=falls)


def _probability_colors(level: FloatArray) -> FloatArray:
    from matplotlib import colormaps

    return colormaps["winter_r"](level, alpha=0.85 * np.sqrt(np.clip(4 * level, 0, 1)))


def _strength_colors(level: FloatArray, graded: bool) -> FloatArray:
    from matplotlib import colormaps

    return colormaps["autumn"](level, alpha=np.clip(2.5 * level, 0, 1) ** 2 if graded else 1.0)


def make_scene(
    stc: Estimate,
    space: Space,
    probability: Estimate | None,
    time: float | None,
    table: "pd.DataFrame | None" = None,
) -> Scene:
    """Reduce an estimate to its peak, or its value at one time; mark its peaks, or some rows."""
    locations = locate(stc, space)
    size = np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else np.abs(stc.data)
    if time is not None:
        size = size[:, [sample_at(stc, time)]]
    strength = np.zeros(len(space.positions))
    strength[locations] = 1e9 * size.max(axis=1)

    relative = None
    if probability is not None:
        rows = locate(probability, space)
        if probability.data.any():
            peaks = probability.data.max(axis=0)
            relative = np.zeros(len(strength))
            relative[rows] = (probability.data[:, peaks > 0] / peaks[peaks > 0]).max(axis=1)
    graded = bool(np.mean(strength > 0) > 0.25)
    if table is None:
        return Scene(space, strength, relative, _peaks(strength, space.positions), graded=graded)
    markers = table_locations(table, space)[:MAX_MARKERS]
    deep = {n: table.iloc[n] for n in np.flatnonzero(markers < 0).tolist()}
    return Scene(space, strength, relative, markers, graded=graded, deep=deep)


def sample_at(stc: Estimate, time: float) -> int:
    """Return the sample nearest to a time within the estimate."""
    sample = int(np.abs(stc.times - time).argmin())
    if not abs(stc.times[sample] - time) <= stc.tstep:
        raise ValueError(
            f"time={time} is outside the estimate, which runs from {stc.times[0]:.4g} to "
            f"{stc.times[-1]:.4g} s."
        )
    return sample


def table_locations(table: "pd.DataFrame", space: Space) -> IntArray:
    """Return the location of each row of a table of sources; -1 for a deep one."""
    nearest = KDTree(space.positions).query(table[["x_m", "y_m", "z_m"]].to_numpy(float))[1]
    return np.where(table.get("kind") == DEEP, -1, nearest)


def _peaks(strength: FloatArray, positions: FloatArray) -> IntArray:
    """Return the few active locations, or else the well separated peaks, strongest first."""
    active = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]
    if len(active) <= MAX_MARKERS:
        return active
    peaks: list[int] = []
    for location in active[strength[active] > 0.25 * strength.max()]:
        near = np.linalg.norm(positions - positions[location], axis=1) < _MARKER_DISTANCE
        if strength[location] >= strength[near].max() and not near[peaks].any():
            peaks.append(location)
        if len(peaks) == MAX_MARKERS:
            break
    return np.array(peaks, int)


def draw_marker(axes: "Axes", xy: FloatArray, number: int, hidden: bool = False) -> None:
    """Draw a source as a numbered dot, or as a ring if it lies behind what is shown."""
    color = f"C{number}"
    face, edge, ink = ("white", color, color) if hidden else (color, "white", "white")
    order = 20 - number / MAX_MARKERS
    axes.plot(*xy, "o", ms=11, mfc=face, mec=edge, mew=1.2, zorder=order, clip_on=False)
    style: dict[str, Any] = dict(ha="center", va="center_baseline", size=7, weight="bold")
    axes.text(xy[0], xy[1], str(number), color=ink, zorder=order + 0.01, **style)


def draw_key(figure: "FigureBase", axes: "Axes", scene: Scene, named: bool) -> None:
    """Fill a strip with the colour bars and, unless they are named elsewhere, the moments."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import ListedColormap, Normalize

    axes.set_axis_off()
    bars, levels = [], np.linspace(0, 1, 256)
    if scene.shows_strength:
        top = scene.top or scene.strength.max()
        bars.append((_strength_colors(levels, scene.graded), top, scene.label))
    if scene.probability is not None:
        bars.append(
            (_probability_colors(levels), 1.0, "Probability, relative to each source's peak")
        )
    for place, (colors, top, label) in enumerate(bars):
        left = 0.5 - 0.15 * len(bars) + 0.3 * place + 0.03
        bar_axes = axes.inset_axes((left, 0.62, 0.24, 0.16))
        scale = ScalarMappable(Normalize(0, top), ListedColormap(colors))
        bar = figure.colorbar(scale, bar_axes, location="bottom")
        bar_axes.set_facecolor("0.85")
        bar.set_label(label, size=8)
        bar_axes.tick_params(labelsize=7)
    if scene.falls is not None:
        axes.text(0.98, 0.7, "■ Power falls", color=FALL, ha="right", va="center", size=9)
    if scene.deep:
        names = ", ".join(f"{n}: {row['name']}" for n, row in scene.deep.items())
        axes.text(0.5, 1, f"Deep, not on the cortex: {names}", ha="center", va="center", size=9)
    elif not scene.strength.any():
        axes.text(0.5, 0.5, "No source", ha="center", va="center", size=12)
    elif not named and not scene.shows_strength:
        moments = [f"{n}: {scene.strength[m]:.3g}" for n, m in enumerate(scene.markers)]
        axes.text(0.5, 0.9, "Moment (nA·m)    " + "    ".join(moments), ha="center", size=8)


def row_label(number: int, row: Any) -> str:
    """Return a row's number and name, and whether it is unsure."""
    label = f"{number}: {plain(row['name'], 28)}" + " (unsure)" * bool(row.get("unsure", False))
    return ", ".join([label, *own_share(row)])


def own_share(row: Any) -> list[str]:
    """Return the words for a widespread or deep row's share of the variance, if it has one."""
    share = row.get("explained", np.nan) if row.get("kind") in ("widespread", DEEP) else np.nan
    return [f"{share:z.0f}% of the variance"] if np.isfinite(share) else []


def plain(text: object, width: int = 40) -> str:
    """Shorten a user's text, and keep matplotlib from reading it as mathematics."""
    line = " ".join(str(text).split())
    return (line if len(line) <= width else line[: width - 1] + "…").replace("$", r"\$")
