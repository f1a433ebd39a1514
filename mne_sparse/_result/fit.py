"""The result of ``fit_sources``."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._head.estimates import Estimate, check_output, main_orientations
from .._solvers.types import FloatArray
from .apply import apply_operator
from .base import SubjectFit
from .time_courses import TimeCourses

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .._viz.scalp import Scalp


class SparseFit(SubjectFit[TimeCourses]):
    """The sources of one evoked response, and what is known about them.

    Get one from :func:`fit_sources` or :func:`read_fit`.

    Parameters
    ----------
    result : object
        Internal.

    Examples
    --------
    >>> fit = mne_sparse.fit_sources(evoked, tmin=0.08, tmax=0.12)
    >>> fit.get_time_courses().shape
    (1, 11)
    >>> table = fit.to_data_frame()[["name", "moment_nam", "radius_mm"]]
    """

    @cached_property
    def stc(self) -> Estimate:
        """The estimate in A·m, with the ``pick_ori`` and ``full`` given to the fit."""
        settings = self._result.settings
        return self.to_stc(pick_ori=settings["pick_ori"], full=settings["full"])

    @cached_property
    def residual(self) -> mne.Evoked:
        """Data minus model in the window, after the projectors and the EEG average reference."""
        return self._measure.residual.copy()

    @property
    def gof(self) -> float:
        """Per cent of the whitened variance that is explained, bad channels left out."""
        return self._measure.gof

    @property
    def explained(self) -> float:
        """Per cent of the plain sensor variance that is explained, whatever the covariance.

        Bad channels and :attr:`artefacts` are left out. Sensor types count equally.
        """
        return self._measure.explained

    @property
    def artefacts(self) -> list[str]:
        """Names of the fields that were fitted as not brain, such as "blink" or "heart"."""
        return list(self._measure.artefacts)

    @property
    def doubt(self) -> str:
        """A sentence if the sources explain little of a clear response; otherwise empty."""
        return self._measure.doubt

    def to_stc(self, pick_ori: str | None = None, full: bool = False) -> Estimate:
        """Return the moments as an MNE estimate.

        Parameters
        ----------
        pick_ori : None | "normal" | "vector"
            The component, as in :func:`robust_l0`.
        full : bool
            Whether to return every vertex, which morphing, averaging and volume plots need.

        Returns
        -------
        stc : mne.SourceEstimate
            In A·m, in the class that fits the source space and ``pick_ori``.
        """
        result, moments = self._result, self._measure.moments
        check_output(result.anatomy.space, pick_ori, full, len(moments.times))
        data = self._measure.as_estimated(result, moments.vectors, pick_ori)
        return moments.estimate(result, data, full)

    def get_time_courses(self) -> FloatArray:
        """Return the signed moment of each source, summed over a patch or zone.

        Returns
        -------
        time_courses : ndarray, shape (n_sources, n_times)
            In A·m, one row for each row of the table. The times are those of :attr:`stc`.
        """
        return self._measure.moments.time_courses(self._result).copy()

    def to_dipoles(self) -> list[mne.Dipole]:
        """Return each source as a dipole of fixed position and orientation.

        Returns
        -------
        dipoles : list of mne.Dipole
            One per row of the table, in the head frame, with signed moments in A·m. A patch or
            a zone becomes the vector sum of its moments.
        """
        result, moments, dipoles = self._result, self._measure.moments, []
        times, gof = moments.times, self._measure.gof_times
        for i, position in enumerate(result.positions()):
            rows = result.rows(result.sources[i])
            vector = moments.vectors[rows].sum(0)
            if moments.directions is not None:
                vector = np.outer(moments.directions[i], moments.time_courses(result)[i])
            axis = moments.main[rows[0]] if len(rows) == 1 else main_orientations(vector[None])[0]
            pos, ori = np.tile(position, (len(times), 1)), np.tile(axis, (len(times), 1))
            dipoles.append(mne.Dipole(times.copy(), pos, axis @ vector, ori, gof.copy()))
        return dipoles

    def to_data_frame(self) -> "pd.DataFrame":
        """Return one row per source: the sure ones first, and then by strength.

        What is unknown is NaN.

        Returns
        -------
        table : pandas.DataFrame
            ``name``: the narrowest label with half the probability; see :ref:`names`.
            ``confidence``: the posterior probability of a source within 20 mm at this one's time;
            a row is *sure* from 0.7. ``confidence_error``: its Monte Carlo standard error.
            ``x_m``, ``y_m``, ``z_m``: head frame, metres. ``mni_x``, ``mni_y``, ``mni_z``: MNI305,
            mm. ``hemi``: "lh" or "rh". ``zone``, ``atlas``: the zone at that position.
            ``zone_probability``: the probability that the source lies in it. ``peak_time``:
            seconds. ``moment_nam``: the signed moment at that time, summed over a patch or zone,
            nA·m. ``radius_mm``: the ball that holds the true source with 95% probability.
            ``extent_mm``: the geodesic radius of the patch, 0 for a point. ``onset``, ``offset``:
            the first and last time at which the source can be told from silence, seconds.
            ``kind``: "point", "patch", "region" for broad activity whose outline is uncertain,
            "widespread" for activity from all over the cortex, whose position is its map's peak,
            or "deep" for a source off the template's cortex; see :ref:`deep-sources`.
            ``pair``: the row of its partner in the other hemisphere. ``mean_nam``: the signed mean
            moment over the window, nA·m; unlike a peak's size, noise does not inflate it.
            ``stability``: the share of the ``n_resamples`` fits that find it again.
            ``explained``: the whole fit's :attr:`explained`; in a widespread or deep row, the per
            cent of the variance that is its own.
            ``lobe``, ``lobe_probability``: as for the zone. ``vertex``: its number in the source
            space. ``ori_x``, ``ori_y``, ``ori_z``: the direction of a positive moment, head frame.
            ``scanner_x``, ``scanner_y``, ``scanner_z``: the subject's scanner RAS, mm.
        """
        return self._result.table()

    def zone_probabilities(self) -> "pd.DataFrame":
        """Return every zone that holds a source with a probability of at least 1%.

        Returns
        -------
        table : pandas.DataFrame
            ``source`` (its row in :meth:`to_data_frame`), ``zone``, ``probability`` and
            ``atlas``. Empty for a method with no :attr:`probability`.
        """
        return self._result.zone_table()

    def plot(self, **options: Any) -> "Figure":
        """Draw where and when the sources are active, and how well they fit.

        A window of more than 250 ms gets the butterfly plot, a lane for each source, and brains
        and scalp maps at the main components. A shorter one, or a given ``time``, gets one large
        brain with the time courses and the measured, fitted and residual maps.

        Parameters
        ----------
        **options : dict
            ``subjects_dir``, ``title``, ``layout`` ("auto", "epoch" or "window"), and the options
            of :func:`plot_sources`.

        Returns
        -------
        figure : matplotlib.figure.Figure
            The figure.
        """
        from .._viz.fit import plot_fit

        measure, found = self._measure, self._findings(self.to_stc(), options)
        options.setdefault("title", measure.measured.comment)
        verdict = self.explained, self.artefacts, self.doubt
        return plot_fit(found, self.get_time_courses(), self._scalp(), *verdict, **options)

    def plot_brain(self, time: float | None = None, **kwargs: Any) -> "mne.viz.Brain":
        """Show the sources in MNE's 3-D viewer, with a time slider. It needs the ``3d`` extra.

        Each source is painted with the size of its moment, in nA·m, around a focus in the colour
        that :meth:`plot` gives it. Sources off the cortex are shown in a translucent brain.

        Parameters
        ----------
        time : float | None
            Where the slider starts, in seconds. None is the peak.
        **kwargs : dict
            ``subjects_dir``; ``zones``, whose borders are drawn (by default the sources' own
            zones, if their atlas comes with the package); and the options of
            :meth:`mne.SourceEstimate.plot`.

        Returns
        -------
        brain : mne.viz.Brain
            The window.
        """
        kwargs = {"doubt": self.doubt, **kwargs}
        return self._open_brain(self.to_stc(), self.get_time_courses(), time, kwargs)

    def apply(
        self,
        inst: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw,
        *,
        pick_ori: str | None = None,
        full: bool = False,
    ) -> Estimate | Iterator[Estimate]:
        """Return the signed time courses of these sources in other data.

        The map is linear, so the mean over epochs is the result for their average. It ignores
        the bad channels. It is the least-squares fit of these sources at every sample: unlike
        the default method's :attr:`stc`, it is not silenced outside a source's onset and offset,
        since other data may be active at other times.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            Data with the fitted channels, of any length and EEG reference. Epochs and raw data
            are read piece by piece.
        pick_ori : None | "normal" | "vector"
            The component. None keeps the axes and signs of the fit.
        full : bool
            Whether to return every vertex.

        Returns
        -------
        stc : mne.SourceEstimate | generator of mne.SourceEstimate
            Moments in A·m; for epochs, one estimate per trial. A deep source has no vertex: take
            its course from :meth:`to_channels`.
        """
        result, measure, space = self._result, self._measure, self._result.anatomy.space
        check_output(space, pick_ori, False, 0)
        operator = measure.as_estimated(result, measure.operator, pick_ori)
        info = measure.measured.info
        return apply_operator(operator, info, result.bad_channels, inst, space, result.active, full)

    def _filters(self) -> tuple[FloatArray, mne.Info]:
        result, measure = self._result, self._measure
        return measure.source_filters(result.sources, result.active), measure.measured.info

    def _scalp(self) -> "Scalp":
        from .._viz.scalp import Scalp

        return Scalp(self._measure.measured, self._measure.residual, self.outlier_channels)

    def _summary(self) -> str:
        measure, times = self._measure, self._measure.moments.times
        parts = [
            self._result.settings["method"],
            self._count(),
            f"{times[0]:.3f} to {times[-1]:.3f} s",
            f"GOF {measure.gof:.1f}%",
            f"{measure.explained:.0f}% explained" + " (doubtful)" * bool(measure.doubt),
        ]
        if measure.measured.comment:
            parts.insert(0, repr(measure.measured.comment))
        if self.outlier_channels:
            parts.append("bad: " + " ".join(self.outlier_channels))
        return ", ".join(parts if self.converged else [*parts, "not converged"])
