"""Many subjects, to one table and one map."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._head import fsaverage
from .._head.space import Space
from .._head.time_courses import sum_by_zone
from .._prepare.response import unequal_trials
from .._result.fit import SparseFit
from .._result.result import COLUMNS, Result
from .._result.time_courses import TimeCourses
from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes, listed
from .._utils.progress import working
from .sources import fit_sources
from .subjects import RESPONSES, Subject, name_subjects, read_subject
from .workers import map_subjects

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import FigureBase

_N_MAP_VERTICES = 2562  # a hemisphere of ico4
MAP_RADIUS_MM = 15
_FADING_RADIUS = 0.04  # metres: about the least error radius on the template
_ZONE_COLUMNS = ["zone", "atlas", "moment_nam", "peak_time", "gof", "mean_nam", "explained", "nave"]


@dataclass(frozen=True, repr=False)
class Cohort:
    """What :func:`fit_cohort` found; its docstring describes the fields."""

    table: "pd.DataFrame"
    sources: "pd.DataFrame"
    group_map: dict[str, mne.SourceEstimate]
    failures: dict[Any, str]
    assumptions: dict[Any, list[str]]

    def plot(
        self,
        condition: str | None = None,
        *,
        renderer: str = "auto",
        fig: "FigureBase | None" = None,
        show: bool = True,
    ) -> "FigureBase":
        """Draw a group map on the inflated fsaverage cortex. All conditions share one scale.

        Parameters
        ----------
        condition : str | None
            A key of ``group_map``. None is the first.
        renderer : "auto" | "pyvista" | "matplotlib"
            What draws the cortex, as in :func:`plot_sources`.
        fig : matplotlib.figure.Figure | matplotlib.figure.SubFigure | None
            Where to draw. None makes a new figure.
        show : bool
            Whether to show the figure, if there is a screen.

        Returns
        -------
        fig : matplotlib.figure.Figure
            The figure.
        """
        condition = next(iter(self.group_map), "") if condition is None else condition
        if condition not in self.group_map:
            raise ValueError(f"There is no map of {condition!r}. Choose from {[*self.group_map]}.")
        return plot_group_map(self.group_map, condition, renderer, fig, show)

    def __repr__(self) -> str:
        return f"<Cohort | {len(self.assumptions)} subjects fitted, {len(self.failures)} failed>"


def plot_group_map(
    maps: Mapping[str, mne.SourceEstimate],
    condition: str,
    renderer: str,
    fig: "FigureBase | None",
    show: bool,
) -> "FigureBase":
    """Draw one condition's map, on the scale of all."""
    from .._viz.scene import Scene
    from .._viz.sources import Brain, plot_brain

    label = f"Mean moment within {MAP_RADIUS_MM} mm (nA·m)"
    moments = 1e9 * maps[condition].data[:, 0]
    top = 1e9 * max(stc.data.max() for stc in maps.values())
    scene = Scene(_map_space(), moments, None, np.zeros(0, int), label, graded=True, top=top)
    return plot_brain(Brain.choose(scene, None, renderer=renderer), condition, fig, show)


@dataclass(frozen=True)
class Summary:
    """The little that a cohort keeps of one fit."""

    zones: "pd.DataFrame"
    sources: "pd.DataFrame"
    nearby_moment: FloatArray | None
    assumptions: list[str]


def fit_cohort(
    subjects: Mapping[Any, Any] | Sequence[Any], *, n_jobs: int | None = None, **options: Any
) -> Cohort:
    """Fit many subjects, and gather one table and a group map.

    A subject that fails is reported and costs no other its result. Only summaries are kept, so
    with files as input the memory needed is that of one subject for each job.

    Parameters
    ----------
    subjects : dict | list
        For each subject's name: an Evoked; Epochs, whose kinds of event are the conditions; a
        list of conditions; or the path of a file, which is read as :ref:`the command <files>`
        reads it. Or a dict with one of these
        as ``"evoked"`` and that subject's own arguments of :func:`fit_sources`, such as
        ``"forward"`` and ``"noise_cov"``. A list names the subjects by file, or from 0.
    n_jobs : int | None
        How many subjects to fit at once. None is one, or what :class:`joblib.parallel_config`
        says, which is also how to use a Dask cluster.
    **options : dict
        Arguments of :func:`fit_sources` for all subjects, such as ``tmin``, ``tmax`` and ``zones``.

    Returns
    -------
    cohort : object
        With these attributes, and ``cohort.plot(condition)``, which draws a group map.

        ``table`` : pandas.DataFrame
            One row for each ``subject``, ``condition`` and ``zone``, with the ``atlas``, the size
            of the zone's total moment at its peak (``moment_nam``, nA·m, 0 if silent), that
            ``peak_time`` (s, NaN if silent), and the fit's ``gof`` and ``explained`` (per cent)
            and ``nave``. To compare conditions use ``mean_nam``, the signed mean over the window:
            noise inflates a peak, so that of the condition with fewer trials is larger.
        ``sources`` : pandas.DataFrame
            Every fit's :meth:`SparseFit.to_data_frame`, after ``subject`` and ``condition``.
        ``group_map`` : dict of mne.SourceEstimate
            For each condition and ico4 vertex of fsaverage, the peak moments within 15 mm, each
            spread over its source's probability map and faded if its radius is over 40 mm, added
            up and averaged over the subjects whose MNI coordinates are known, in A·m.
        ``failures`` : dict of str
            Why each subject that has no result failed.
        ``assumptions`` : dict of list of str
            Each subject's :attr:`SparseFit.assumptions`.

    Examples
    --------
    >>> cohort = mne_sparse.fit_cohort(files[:2], tmin=0.08, tmax=0.12)
    >>> cohort.table.groupby(["condition", "zone"])["mean_nam"].mean().abs().idxmax()
    ('target', 'lateraloccipital-lh')
    """
    named = name_subjects(subjects)
    summaries, failures = {}, {}
    with mne.use_log_level(options.get("verbose")), working("fitting the cohort"):
        for name, result, failure in map_subjects(partial(_fit_subject, options), named, n_jobs):
            if result is None:
                failures[name] = failure
            else:
                summaries[name] = result
    warnings = []
    if failures:
        warnings.append(
            f"{len(failures)} of {len(named)} subjects failed ({listed(map(str, failures))}); see "
            f"the result's failures. The first: {next(iter(failures.values()))}"
        )
    if unplaced := [
        str(name)
        for name, own in summaries.items()
        if any(summary.nearby_moment is None or summary.zones.empty for summary in own.values())
    ]:
        warnings.append(
            f"Subjects {listed(unplaced)} have no MNI coordinates or no zones, so the group map or "
            "the table lacks them. The result's assumptions name the files that would give them."
        )
    cohort = _gather({name: summaries[name] for name in named if name in summaries}, failures)
    if text := unequal_trials(cohort.table.groupby("condition")["nave"].median().tolist()):
        warnings.append(text)
    with mne.use_log_level(options.get("verbose")):
        for text in warnings:
            Notes.for_call(options.get("verbose")).warn(text)
    return cohort


def _fit_subject(options: dict[str, Any], entry: Any) -> dict[str, Summary]:
    notes = Notes()
    fits = fit_subject(read_subject(entry, options, RESPONSES, notes), notes)
    return {name: summarise(fit) for name, fit in fits.items()}


def fit_subject(subject: Subject, notes: Notes) -> dict[str, SparseFit]:
    """Fit conditions with one shared set of sources, and each derived one on its own.

    Each fit begins with the ``notes`` on how the subject was read.
    """
    conditions, arguments = subject.conditions, subject.arguments
    shared = {name: data for name, data in conditions.items() if name not in subject.derived}
    with notes.passed_on():
        fits = dict(zip(shared, fit_sources(list(shared.values()), **arguments), strict=True))
        fits |= {name: fit_sources(conditions[name], **arguments) for name in subject.derived}
    return {name: fits[name] for name in conditions}


def summarise(fit: SparseFit) -> Summary:
    """Reduce a fit to its tables and its part of the group map."""
    import pandas as pd

    result = fit._result
    anatomy, moments = result.anatomy, result.measure.moments
    courses = moments.component(result, moments.vectors, None)
    zone, n_zones = anatomy.zone_index[result.active], len(anatomy.zone_names)
    size = np.abs(sum_by_zone(courses, zone, n_zones))
    peak_time = np.where(size.any(axis=1), moments.times[size.argmax(axis=1)], np.nan)
    # The conditions share each location's sign, so this is the same linear measure in all.
    mean = np.bincount(zone + 1, courses.mean(axis=1), n_zones + 1)[1:]
    atlases = [*map(anatomy.atlas_of, range(n_zones))]
    values = (anatomy.zone_names, atlases, 1e9 * size.max(axis=1), peak_time, fit.gof)
    more = (1e9 * mean, fit.explained, float(result.measure.measured.nave))
    zones = pd.DataFrame(dict(zip(_ZONE_COLUMNS, values + more, strict=True)))
    return Summary(zones, fit.to_data_frame(), _nearby_moment(result), fit.assumptions)


def _nearby_moment(result: Result[TimeCourses]) -> FloatArray | None:
    """Add up, for each vertex of the map, the peak moments near it in its own hemisphere.

    A source with a probability map is spread over it, and fades if it is very uncertain.
    """
    if np.isnan(result.anatomy.mni).any():
        return None
    if not result.has_probability:
        peaks = np.zeros(len(result.anatomy.mni))
        peaks[result.active] = np.linalg.norm(result.measure.moments.vectors, axis=1).max(axis=1)
        return _within_reach(result, peaks)
    total = np.zeros(2 * _N_MAP_VERTICES)
    for source, course in zip(
        result.sources, result.measure.moments.time_courses(result), strict=True
    ):
        if source.probability is None:  # A widespread or deep row has no place on the cortex.
            continue
        shape = _within_reach(result, source.probability)
        height = np.abs(course).max() * min(_FADING_RADIUS / source.radius, 1) ** 2
        middle = _within_reach(result, np.arange(len(result.anatomy.mni)) == source.location) > 0
        total += height * np.minimum(shape / (np.median(shape[middle]) if middle.any() else 1), 1)
    return total


def _within_reach(result: Result[TimeCourses], values: FloatArray) -> FloatArray:
    space, active = result.anatomy.space, np.flatnonzero(values > 1e-3 * values.max())
    mni, totals = result.anatomy.mni[active], []
    left = np.where(active < space.n_cortical, active < len(space.vertices[0]), mni[:, 0] < 0)
    for side, own in zip(_map_trees(), (left, ~left), strict=True):
        near = side.sparse_distance_matrix(KDTree(mni[own]), MAP_RADIUS_MM, output_type="ndarray")
        totals.append(np.bincount(near["i"], values[active[own]][near["j"]], side.n))
    return np.concatenate(totals)


@cache
def _map_trees() -> list[KDTree]:
    return [KDTree(side) for side in 1e3 * _map_space().positions.reshape(2, -1, 3)]


def _map_space() -> Space:
    white = [fsaverage.cortex(hemi, "white")[0][:_N_MAP_VERTICES] for hemi in fsaverage.HEMIS]
    positions = np.vstack(white).astype(float) / 1e3
    vertices: list[IntArray] = [np.arange(_N_MAP_VERTICES) for _ in white]
    return Space("surface", "fsaverage", vertices, positions, np.zeros_like(positions), np.eye(4))


def group_maps(
    subjects: Iterable[Mapping[str, FloatArray | None]],
) -> dict[str, mne.SourceEstimate]:
    """Average each condition's nearby moments over the subjects that have them."""
    totals: dict[str, Any] = {}
    n_subjects: Counter[str] = Counter()
    for own in subjects:
        for condition, moments in own.items():
            if moments is not None:
                totals[condition] = totals.get(condition, 0) + moments
                n_subjects[condition] += 1
    return {
        condition: mne.SourceEstimate(
            total[:, None] / n_subjects[condition], _map_space().vertices, 0, 1, "fsaverage"
        )
        for condition, total in totals.items()
    }


def _gather(summaries: Mapping[Any, Mapping[str, Summary]], failures: dict[Any, str]) -> Cohort:
    """Join the summaries of each subject's conditions."""
    import pandas as pd

    fits = {(s, c): summary for s, own in summaries.items() for c, summary in own.items()}

    def join(tables: list["pd.DataFrame"], columns: Sequence[str]) -> "pd.DataFrame":
        joined = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)
        keys = [key for key, table in zip(fits, tables, strict=True) for _ in range(len(table))]
        return pd.concat([pd.DataFrame(keys, columns=["subject", "condition"]), joined], axis=1)

    moments = ({c: s.nearby_moment for c, s in own.items()} for own in summaries.values())
    return Cohort(
        table=join([summary.zones for summary in fits.values()], _ZONE_COLUMNS),
        sources=join([summary.sources for summary in fits.values()], COLUMNS),
        group_map=group_maps(moments),
        failures=failures,
        assumptions={subject: summary.assumptions for (subject, _), summary in fits.items()},
    )
