"""The result of ``fit_group_rhythms``."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._solvers.types import FloatArray
from .._stats.linear_model import model_table
from .base import StudyFit
from .result import Result
from .rhythm import BandFit, BandMeasure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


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
