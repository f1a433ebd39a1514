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
from .._head.zones import sum_by_zone
from .._prepare.response import unequal_trials
from .._result.fit import SparseFit
from .._result.result import COLUMNS, Result
from .._result.time_courses import TimeCourses
from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes, listed
from .._utils.progress import working
from .sources import fit_sources
from .subjects import RESPONSES, Subject, name_subjects, read_subject
from .workers import describe_failures, map_subjects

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
        fig: "FigureBase | None" = None,
        show: bool = True,
    ) -> "FigureBase":
        """Draw a group map on the inflated fsaverage cortex. All conditions share one scale.

        Parameters
        ----------
        condition : str | None
            A key of ``group_map``. None is the first.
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
        return plot_group_map(self.group_map, condition, fig, show)

    def __repr__(self) -> str:
        return f"<Cohort | {len(self.assumptions)} subjects fitted, {len(self.failures)} failed>"


def plot_group_map(
    maps: Mapping[str, mne.SourceEstimate],
    condition: str,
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
    return plot_brain(Brain.choose(scene, None), condition, fig, show)


@dataclass(frozen=True)
class Summary:
    """The little that a cohort keeps of a subject's fits. The tables begin with ``condition``."""

    zones: "pd.DataFrame"
    sources: "pd.DataFrame"
    maps: dict[str, FloatArray]  # Each condition's share of the group map, if it has one.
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
    named, verbose = name_subjects(subjects), options.get("verbose")
    with mne.use_log_level(verbose), working("fitting the cohort"):
        outcomes = {
            own.name: own for own in map_subjects(partial(_summary, options), named, n_jobs)
        }
        failures = {name: why for name in named if (why := outcomes[name].failure)}
        done = {name: outcomes[name].result for name in named if name not in failures}
        table = _by_subject({name: own.zones for name, own in done.items()}, _ZONE_COLUMNS)
        notes = Notes.for_call(verbose)
        if failures:
            notes.warn(describe_failures(failures, len(named)))
        if unplaced := [str(name) for name, own in done.items() if not own.maps or own.zones.empty]:
            notes.warn(
                f"Subjects {listed(unplaced)} have no MNI coordinates or no zones, so the group "
                "map or the table lacks them. The result's assumptions name the files that would "
                "give them."
            )
        if text := unequal_trials(table.groupby("condition")["nave"].median().tolist()):
            notes.warn(text)
    return Cohort(
        table=table,
        sources=_by_subject({name: own.sources for name, own in done.items()}, COLUMNS),
        group_map=group_maps(own.maps for own in done.values()),
        failures=failures,
        assumptions={name: own.assumptions for name, own in done.items()},
    )


def _summary(options: dict[str, Any], entry: Any) -> Summary:
    notes = Notes()
    return summarise(fit_subject(read_subject(entry, options, RESPONSES, notes), notes))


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


def summarise(fits: Mapping[str, SparseFit]) -> Summary:
    """Reduce a subject's fits to their tables and their parts of the group map."""
    placed = {n: fit for n, fit in fits.items() if not np.isnan(fit._result.anatomy.mni).any()}
    return Summary(
        zones=by_condition({name: _zone_table(fit) for name, fit in fits.items()}),
        sources=by_condition({name: fit.to_data_frame() for name, fit in fits.items()}),
        maps={name: _nearby_moment(fit._result) for name, fit in placed.items()},
        assumptions=list(dict.fromkeys(line for fit in fits.values() for line in fit.assumptions)),
    )


def by_condition(tables: Mapping[str, "pd.DataFrame"]) -> "pd.DataFrame":
    """Join the tables of some conditions."""
    import pandas as pd

    return pd.concat(tables, names=["condition", None]).reset_index("condition")


def _by_subject(tables: Mapping[Any, "pd.DataFrame"], columns: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    filled = list(tables.values()) or [pd.DataFrame(columns=["condition", *columns])]
    joined = pd.concat(filled, ignore_index=True)
    joined.insert(0, "subject", [name for name, table in tables.items() for _ in range(len(table))])
    return joined


def _zone_table(fit: SparseFit) -> "pd.DataFrame":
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
    return pd.DataFrame(dict(zip(_ZONE_COLUMNS, values + more, strict=True)))


def _nearby_moment(result: Result[TimeCourses]) -> FloatArray:
    """Add up, for each vertex of the map, the peak moments near it in its own hemisphere.

    A source with a probability map is spread over it, and fades if it is very uncertain.
    """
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


def group_maps(subjects: Iterable[Mapping[str, FloatArray]]) -> dict[str, mne.SourceEstimate]:
    """Average each condition's nearby moments over the subjects that have them."""
    totals: dict[str, Any] = {}
    n_subjects: Counter[str] = Counter()
    for own in subjects:
        totals |= {name: totals.get(name, 0) + moments for name, moments in own.items()}
        n_subjects.update(list(own))
    return {
        condition: mne.SourceEstimate(
            total[:, None] / n_subjects[condition], _map_space().vertices, 0, 1, "fsaverage"
        )
        for condition, total in totals.items()
    }
