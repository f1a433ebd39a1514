"""The result of ``fit_rhythms``."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import mne
import numpy as np

from .._head.estimates import Estimate, make_estimate
from .._solvers.types import FloatArray
from .apply import apply_operator
from .base import Fit, SubjectFit
from .result import Measure, Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class BandMeasure(Measure):
    """What is measured at the sources of a change in band power, in one recording or a group."""

    gains: FloatArray  # (n_active,): the RMS moment that each location gains, A·m
    amplitudes: FloatArray  # (n_sources,): the same for each source
    directions: FloatArray  # (n_sources, 3)
    peak_freqs: FloatArray
    p_values: FloatArray

    def _columns(self, change_db: FloatArray) -> dict[str, Any]:
        return {
            "change_db": change_db,
            "change_nam": 1e9 * self.amplitudes,
            "peak_freq": self.peak_freqs,
            "p_value": self.p_values,
        }

    def orientations(self, result: Result[Any]) -> FloatArray:
        """Return the direction of each source's positive moment."""
        return self.directions


@dataclass(frozen=True)
class PowerChanges(BandMeasure):
    """Each source's change in band power, and the change on the scalp."""

    KIND: ClassVar[str] = "rhythm"

    change_db: FloatArray
    filters: FloatArray  # (n_sources, n_channels): from the channels of ``info`` to moments
    freqs: FloatArray
    spectra: FloatArray  # (2, n_sources, n_freqs): of the data and of the reference
    info: mne.Info
    measured: FloatArray  # (n_channels,): the change in each channel's power
    residual: FloatArray

    def columns(self, result: Result[Any]) -> dict[str, Any]:
        """Return the size, frequency and p-value of each change."""
        return self._columns(self.change_db)


_M = TypeVar("_M", bound=BandMeasure)


class BandFit(Fit[_M]):
    """What the results of band power share."""

    @cached_property
    def stc(self) -> Estimate:
        """One sample: the RMS amplitude in A·m that each vertex gains, negative where it loses."""
        result = self._result
        return make_estimate(
            result.anatomy.space, result.active, self._measure.gains[:, None], 0.0, 1.0
        )

    def plot_brain(self, **kwargs: Any) -> "mne.viz.Brain":
        """Show the sources in MNE's 3-D viewer. It needs the ``3d`` extra.

        Each source is painted with its ``change_nam``: red for a rise, and blue for a fall.

        Parameters
        ----------
        **kwargs : dict
            As for :meth:`SparseFit.plot_brain`.

        Returns
        -------
        brain : mne.viz.Brain
            The window.
        """
        amplitudes = self._measure.amplitudes[:, None]
        return self._open_brain(self.stc, amplitudes, None, {"signed": True, **kwargs})


class RhythmFit(SubjectFit[PowerChanges], BandFit[PowerChanges]):
    """The sources of a change in band power.

    Get one from :func:`fit_rhythms` or :func:`read_fit`.

    Parameters
    ----------
    result : object
        Internal.

    Examples
    --------
    >>> fit = mne_sparse.fit_rhythms(closed, fmin=8, fmax=13, control=opened)
    >>> fit.apply(closed).shape  # One signed time course for each source.
    (1, 3000)
    """

    def to_data_frame(self) -> "pd.DataFrame":
        """Return one row per source, the sure ones first.

        Returns
        -------
        table : pandas.DataFrame
            The name, position, zone, radius, extent, ``kind`` and ``pair`` columns of
            :meth:`SparseFit.to_data_frame`. ``change_db``: the band power in the source's time
            course, over the reference's. That course also holds background activity, so the
            source's own change is at least as large. ``change_nam``: the RMS amplitude that it
            gains, nA·m. ``peak_freq``: where in the band its change is largest, Hz. ``p_value``:
            corrected over all spatial patterns and both signs.
        """
        return self._result.table()

    def apply(
        self, inst: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw
    ) -> Estimate | Iterator[Estimate]:
        """Return the signed time course of each source in some data, at all frequencies.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            Data with the fitted channels, of any length and EEG reference.

        Returns
        -------
        stc : mne.SourceEstimate | generator of mne.SourceEstimate
            One vertex for each source, in the order of the source space, with the source's total
            moment in A·m. For epochs, one estimate per trial. A deep source has no vertex: take
            its course from :meth:`to_channels`.
        """
        result, measure = self._result, self._measure
        locations = np.array([source.location for source in result.sources], int)
        order, space = np.argsort(locations)[np.sum(locations < 0) :], result.anatomy.space
        filters, info = measure.filters[order], measure.info
        return apply_operator(filters, info, result.bad_channels, inst, space, locations[order])

    def plot(self, **options: Any) -> "Figure":
        """Draw the brain, each source's two spectra, and the measured and fitted scalp maps.

        Parameters
        ----------
        **options : dict
            ``subjects_dir``, ``title``, ``fig``, ``show``, and the ``surface``, ``views`` and
            ``zones`` of :func:`plot_sources`.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        from .._viz.panels import plot_rhythm

        measure, settings = self._measure, self._result.settings
        found, band = self._findings(self.stc, options), (settings["fmin"], settings["fmax"])
        spectra = measure.freqs, measure.spectra, band, settings["reference"]
        maps = measure.info, measure.measured, measure.residual, self.outlier_channels
        return plot_rhythm(found, *spectra, *maps, **options)

    def _filters(self) -> tuple[FloatArray, mne.Info]:
        return self._measure.filters, self._measure.info

    def _summary(self) -> str:
        settings, bads = self._result.settings, self.outlier_channels
        band = f"{settings['fmin']:g} to {settings['fmax']:g} Hz against {settings['reference']}"
        return ", ".join([self._count(), band, *["bad: " + " ".join(bads)] * bool(bads)])
