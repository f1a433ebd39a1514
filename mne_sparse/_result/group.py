"""The results of ``fit_group`` and ``fit_group_rhythms``."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import mne
import numpy as np

from .._head.estimates import Estimate
from .._solvers.types import FloatArray
from .._stats.linear_model import LEVEL, contrast_table, model_table, subject_weights
from .._utils.files import write_table
from .._utils.notes import Notes
from .base import StudyFit
from .file import check_target
from .result import Measure, Result
from .rhythm import BandFit, BandMeasure
from .time_courses import Moments

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# With fewer, no pattern of signs is rare enough for a two-sided p of 0.05.
_LEAST_SUBJECTS = 6
# A scalp effect counts as explained if the sources have this share of its energy.
_EXPLAINED = 0.8


@dataclass(frozen=True)
class GroupCourses(Measure):
    """Each subject's time courses, and the group's mean moments."""

    KIND: ClassVar[str] = "group"

    moments: Moments
    explained: float
    subjects: list[Any]
    conditions: list[str]
    time_courses: FloatArray  # (n_subjects, n_conditions, n_sources, n_times), A·m
    prevalence: FloatArray  # (n_sources,)
    counts: FloatArray  # (n_subjects, n_conditions): trials
    failures: list[list[Any]]  # Each subject that has no result, and why.
    assumptions: list[list[str]]  # For each subject.
    effect: list[str] = field(default_factory=list)  # The conditions whose difference was fitted.
    p_values: FloatArray | None = None  # (n_sources,): of that difference
    # For each pair of conditions of a pooled fit: the p-value of their difference on the scalp,
    # that of what the sources leave of it, and the share that they explain.
    scalp_tests: FloatArray | None = None  # (n_conditions, n_conditions, 3)
    info: mne.Info | None = None  # The channels that most subjects have.
    scalp: FloatArray | None = None  # (2, n_channels, n_times): what was fitted, and its model
    dropped: list[list[str]] = field(default_factory=list)  # Each subject's bad channels.
    shares: FloatArray | None = None  # (n_sources,): per cent of the variance in each

    def columns(self, result: Result[Any]) -> dict[str, Any]:
        """Return the columns of the mean response, and how many subjects have each source."""
        columns = self.moments.columns(result, self.explained, self.shares)
        columns |= {"prevalence": self.prevalence}
        return columns if self.p_values is None else columns | {"p_value": self.p_values}

    def orientations(self, result: Result[Any]) -> FloatArray:
        """Return the direction of each source's positive moment."""
        return self.moments.orientations(result)


class GroupFit(StudyFit[GroupCourses]):
    """One set of sources for a group, with each subject's time courses.

    Get one from :func:`fit_group` or :func:`read_fit`.

    Parameters
    ----------
    result : object
        Internal.

    Examples
    --------
    >>> group = mne_sparse.fit_group(files, tmin=0)
    >>> group.time_courses.shape  # subjects, conditions, sources, times
    (6, 2, 1, 50)
    """

    _measure: GroupCourses

    @property
    def times(self) -> FloatArray:
        """The samples, in seconds."""
        return self._measure.moments.times.copy()

    @property
    def time_courses(self) -> FloatArray:
        """Signed moments in A·m, shape (n_subjects, n_conditions, n_sources, n_times)."""
        return self._measure.time_courses.copy()

    @cached_property
    def stc(self) -> Estimate:
        """The mean over subjects and conditions, or the mean of the ``effect``, in A·m.

        Each source is weighted by its probability of existing, which :attr:`time_courses` are not.
        """
        moments = self._measure.moments
        return moments.estimate(
            self._result, moments.component(self._result, moments.vectors, None)
        )

    def to_data_frame(self) -> "pd.DataFrame":
        """Return one row per source, the sure ones first.

        Returns
        -------
        table : pandas.DataFrame
            The columns of :meth:`SparseFit.to_data_frame`, for the mean over subjects and
            conditions, and ``prevalence``: the share of subjects whose own time course has the
            others' waveform, by two standard errors. With ``effect``, they describe that
            difference, and ``p_value`` is corrected for the search over all places and times.
        """
        return self._result.table()

    def to_tidy(self) -> "pd.DataFrame":
        """Return the time courses as a long table, for R or JASP.

        Returns
        -------
        table : pandas.DataFrame
            One row for each ``subject``, ``condition``, ``source`` and ``time`` (s), with the
            source's ``zone`` and the signed ``moment_nam``.
        """
        return self._tidy(time=self.times).assign(
            moment_nam=1e9 * self._measure.time_courses.ravel()
        )

    def to_csv(self, fname: str | PathLike[str], overwrite: bool = False) -> None:
        """Write :meth:`to_tidy` to a CSV file.

        Parameters
        ----------
        fname : path-like
            The file.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_table(self.to_tidy(), check_target(fname, overwrite))

    def contrast(
        self, a: str, b: str | None = None, *, groups: Mapping[Any, Any] | None = None
    ) -> "pd.DataFrame":
        """Test condition ``a`` against ``b``, corrected over all sources and times.

        Parameters
        ----------
        a : str
            A condition.
        b : str | None
            Another. None tests ``a`` against zero, which favours the very response from which
            the sources were chosen.
        groups : dict | None
            One of two labels for each subject. The test is then whether the effect differs
            between them: the first label in sorted order, minus the second.

        Returns
        -------
        table : pandas.DataFrame
            The clusters of :meth:`test`, clearest first, with ``source``, ``tmin``, ``tmax``, the
            mean ``difference_nam`` and ``p_value``; with ``groups``, also their ``comparison``. A
            warning tells if the conditions differ on the scalp in a way that these sources miss.
            For the fitted ``effect``, each source's clearest cluster has that source's own
            ``p_value``. The last column is the source's ``name``.
        """
        for name in (a,) if b is None else (a, b):
            if name not in self.conditions:
                raise ValueError(f"There is no condition {name!r}. Choose from {self.conditions}.")
        if a == b:
            raise ValueError(f"a and b are both {a!r}. Give two conditions, or leave b out.")
        courses, index = 1e9 * self._measure.time_courses, self.conditions.index
        effects = courses[:, index(a)] - (0 if b is None else courses[:, index(b)])
        searched = self._measure.p_values if {a, b} & set(self._measure.effect) else None
        is_fitted = groups is None and {a, b} == set(self._measure.effect)
        table = contrast_table(
            effects, self.times, self.subjects, groups, self._weights, searched, is_fitted
        )
        if b is not None and groups is None:
            self._warn_of_missed(index(a), index(b), (table["p_value"] < LEVEL).any())
        return self._named(table).rename(columns={"estimate": "difference_nam"})

    def test(
        self,
        formula: str,
        data: "pd.DataFrame | None" = None,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
    ) -> "pd.DataFrame":
        """Test each term of a linear model, corrected over all sources and times.

        Groups may differ in size and in noise. See :ref:`group-models`.

        Parameters
        ----------
        formula : str
            Such as ``"condition * group + age"``. ``condition`` varies within subjects, and other
            names are columns of ``data``. Text is a factor and numbers are a covariate; write
            ``C(group)`` for a factor that is coded by numbers.
        data : pandas.DataFrame | None
            A row for each subject, indexed by the names in :attr:`subjects`.
        tmin, tmax : float | None
            The window to test, in seconds. None is that end of the fit.

        Returns
        -------
        table : pandas.DataFrame
            For each ``term``, its clusters, clearest first: the ``source`` (a row of
            :meth:`to_data_frame`), ``tmin`` and ``tmax`` (s), ``estimate_nam`` and ``p_value``.
            The estimate is the cluster's mean of the first level minus the second, or of a
            covariate's slope, as ``comparison`` says; NaN with more levels. A cluster's edges are
            not tested. A term with no cluster has its strongest sample, with a p-value of 1.
            ``attrs["assumptions"]`` tells how each column was read. The last column is the
            source's ``name``.
        """
        measure, times = self._measure, self.times
        if not all(t is None or isinstance(t, Real) and np.isfinite(t) for t in (tmin, tmax)):
            raise TypeError(f"tmin and tmax must be seconds or None, got {tmin!r} and {tmax!r}.")
        start, stop = times[0] if tmin is None else tmin, times[-1] if tmax is None else tmax
        half = 0.5 / measure.moments.sfreq
        inside = (times > start - half) & (times <= stop + half)
        if start > stop or not inside.any():
            raise ValueError(
                f"The window {start:g} to {stop:g} s holds no sample of the fit, which runs from "
                f"{times[0]:.3g} to {times[-1]:.3g} s. Give tmin and tmax in seconds, within that."
            )
        if start < times[0] - 4 * half or stop > times[-1] + 4 * half:
            Notes().warn(
                f"Only {times[0]:.3g} to {times[-1]:.3g} s were fitted, and can be tested."
            )
        courses, weights = 1e9 * measure.time_courses[..., inside], self._weights
        model = self.subjects, formula, data
        whole = bool(inside.all()) and len(self.conditions) == 2
        table = model_table(
            courses, times[inside], *model, weights, measure.p_values, self.conditions, whole
        )
        own = table.loc[table["term"] == "condition", "p_value"]
        if whole and (len(own) or table.empty):
            self._warn_of_missed(0, 1, (own < LEVEL).any())
        return self._named(table).rename(columns={"estimate": "estimate_nam"})

    @property
    def _weights(self) -> FloatArray:
        return subject_weights(self._measure.time_courses, self._measure.counts)

    def _warn_of_missed(self, a: int, b: int, is_found: bool) -> None:
        """Warn if two conditions differ on the scalp, in a way that these sources do not show."""
        if self._measure.scalp_tests is None:
            return
        p_value, p_left, share = self._measure.scalp_tests[a, b]
        if p_value < LEVEL and (not is_found or (p_left < LEVEL and share < _EXPLAINED)):
            pair = self.conditions[a], self.conditions[b]
            how = (
                f"leave {100 * min(1 - share, 1):.0f}% of it unexplained" if is_found else "miss it"
            )
            Notes().warn(
                f"{pair[0]!r} and {pair[1]!r} differ on the scalp (p = {p_value:.2g}), but these "
                f"sources, which were not chosen for that effect, {how}. To find its own "
                f"sources, use fit_group(..., effect={pair!r}), or --effect."
            )

    def plot(
        self, contrast: Any = "auto", *, groups: Mapping[Any, Any] | None = None, **options: Any
    ) -> "Figure":
        """Draw the sources, their mean time courses and orientations, and the fit on the scalp.

        The curves are those of each condition, or of the ``effect``.

        Parameters
        ----------
        contrast : "auto" | tuple of str | pandas.DataFrame | None
            Whose significant spans to mark: two conditions, or a table from :meth:`contrast` or
            :meth:`test`. "auto" compares the conditions of the ``effect``, or the only two, if
            there are at least six subjects.
        groups : dict | pandas.Series | None
            A label for each subject. Each group gets its own curves. With two groups, the spans
            are those in which the contrast differs between them.
        **options : dict
            ``subjects_dir``, ``title``, ``fig``, ``show``, and the ``surface``, ``views`` and
            ``zones`` of :func:`plot_sources`.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        from .._viz.panels import plot_group

        measure, n_subjects, tested = self._measure, len(self.subjects), ""
        members = self._groups(groups)
        if isinstance(contrast, str):
            pair = measure.effect or self.conditions
            can_test = len(pair) == 2 or (len(pair) == 1 and len(members) == 2)
            can_test &= n_subjects >= _LEAST_SUBJECTS
            can_test &= len(members) != 2 or all(own.sum() >= 4 for own in members.values())
            contrast = (contrast,) if contrast != "auto" else pair if can_test else None
        if isinstance(contrast, tuple | list):
            between = groups if len(members) == 2 else None
            tested = " − ".join(contrast) + (between is not None) * ", between the groups"
            contrast = self.contrast(*contrast, groups=between)
        courses, conditions = measure.time_courses, self.conditions
        if measure.effect:  # One condition alone also holds responses that these sources lack.
            courses, conditions = courses[:, :1] - courses[:, 1:2], [" − ".join(measure.effect)]
        return plot_group(
            self._findings(self.stc, options),
            times=self.times,
            time_courses=courses,
            weights=self._weights if groups is None else np.ones(n_subjects),
            conditions=conditions,
            groups=members,
            clusters=contrast,
            tested=tested,
            effect=measure.effect,
            info=measure.info,
            scalp=measure.scalp,
            **options,
        )

    def plot_brain(self, time: float | None = None, **kwargs: Any) -> "mne.viz.Brain":
        """Show the group's mean in MNE's 3-D viewer. It needs the ``3d`` extra.

        Parameters
        ----------
        time : float | None
            Where the slider starts, in seconds. None is the peak.
        **kwargs : dict
            As for :meth:`SparseFit.plot_brain`.

        Returns
        -------
        brain : mne.viz.Brain
            The window.
        """
        courses = self._measure.moments.time_courses(self._result)
        return self._open_brain(self.stc, courses, time, kwargs)


@dataclass(frozen=True)
class GroupPower(BandMeasure):
    """Each subject's band power at each source, and the group's mean change."""

    KIND: ClassVar[str] = "group rhythm"

    changes: FloatArray  # (n_subjects, n_sources), dB: the effect, or over the neighbouring bands
    power: FloatArray  # (n_subjects, n_conditions, n_sources), dB re 1 (nA·m)²
    subjects: list[Any]
    conditions: list[str]
    effect: list[str]
    failures: list[list[Any]]
    assumptions: list[list[str]]
    dropped: list[list[str]]

    def columns(self, result: Result[Any]) -> dict[str, Any]:
        """Return a rhythm's columns, and how many subjects have each change."""
        mean = self.changes.mean(0)
        return self._columns(mean) | {"prevalence": np.mean(self.changes * mean > 0, axis=0)}


class GroupRhythmFit(StudyFit[GroupPower], BandFit[GroupPower]):
    """One set of sources of a rhythm for a group, with each subject's band power.

    Get one from :func:`fit_group_rhythms` or :func:`read_fit`.

    Parameters
    ----------
    result : object
        Internal.
    """

    _measure: GroupPower

    @property
    def power(self) -> FloatArray:
        """Band power in dB re 1 (nA·m)², shape (n_subjects, n_conditions, n_sources)."""
        return self._measure.power.copy()

    def to_data_frame(self) -> "pd.DataFrame":
        """Return one row per source, the sure ones first.

        Returns
        -------
        table : pandas.DataFrame
            The columns of :meth:`RhythmFit.to_data_frame`, as means over the subjects, for the
            ``effect`` or else against the neighbouring frequencies. ``prevalence``: the share of
            the subjects whose change has the mean's sign; chance is 0.5.
        """
        return self._result.table()

    def to_tidy(self) -> "pd.DataFrame":
        """Return the band power as a long table, for R or JASP.

        Returns
        -------
        table : pandas.DataFrame
            One row for each ``subject``, ``condition`` and ``source``, with the source's ``zone``
            and ``power_db``.
        """
        return self._tidy().assign(power_db=self._measure.power.ravel())

    def test(self, formula: str, data: "pd.DataFrame | None" = None) -> "pd.DataFrame":
        """Test each term of a linear model of the power in dB, corrected over the sources.

        Parameters
        ----------
        formula : str
            As for :meth:`GroupFit.test`, such as ``"condition * group + age"``.
        data : pandas.DataFrame | None
            A row for each subject, indexed by the names in :attr:`subjects`.

        Returns
        -------
        table : pandas.DataFrame
            For each ``term`` and ``source``, clearest first: ``estimate_db``, ``p_value``,
            ``comparison`` and the source's ``name``.
        """
        measure = self._measure
        searched = measure.p_values if measure.effect else None
        power, model = measure.power[..., None], (self.subjects, formula, data)
        is_fitted = len(self.conditions) == 2
        table = model_table(power, np.zeros(1), *model, None, searched, self.conditions, is_fitted)
        return (
            self._named(table)
            .drop(columns=["tmin", "tmax"])
            .rename(columns={"estimate": "estimate_db"})
        )

    def plot(self, *, groups: Mapping[Any, Any] | None = None, **options: Any) -> "Figure":
        """Draw the sources, and at each the subjects' power with its mean and 95% interval.

        Parameters
        ----------
        groups : dict | pandas.Series | None
            A label for each subject. Each group gets its own colour and mean.
        **options : dict
            ``subjects_dir``, ``title``, ``fig``, ``show``, and the ``surface``, ``views`` and
            ``zones`` of :func:`plot_sources`.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        from .._viz.panels import plot_group_rhythm

        settings, members = self._result.settings, self._groups(groups)
        count = len(self.subjects)
        what = " − ".join(self._measure.effect) or "over the neighbouring frequencies"
        title = f"{settings['fmin']:g} to {settings['fmax']:g} Hz, {what}: {count} subjects"
        found = self._findings(self.stc, options)
        return plot_group_rhythm(found, self.power, self.conditions, members, title, **options)
