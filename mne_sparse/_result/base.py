"""What every public class of results has, and what those of one subject and of groups add."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import mne
import numpy as np

from .._head.estimates import Estimate, make_estimate
from .._head.fsaverage import BUNDLED_ATLASES
from .._solvers.types import BoolArray, FloatArray
from .._stats.subject_table import group_labels
from .._utils.notes import Notes, listed
from .._viz.scene import Findings
from .apply import to_channels
from .file import write_result
from .names import is_unsure, shown_confidence
from .nifti import write_nifti
from .result import Measure, Result

if TYPE_CHECKING:
    import pandas as pd

_M = TypeVar("_M", bound=Measure)


class Fit(ABC, Generic[_M]):
    """Some sources, and how they were found."""

    def __init__(self, result: Result[_M]) -> None:
        self._result, self._measure = result, result.measure

    @property
    def settings(self) -> dict[str, Any]:
        """The method and its options; under ``"chosen"``, what the solver set by itself."""
        return deepcopy(self._result.settings)

    @property
    def assumptions(self) -> list[str]:
        """What was assumed, left out or warned of, one sentence each."""
        return list(self._result.notes)

    @cached_property
    def probability(self) -> Estimate | None:
        """Where each source may be, or None if the method cannot say.

        An estimate on every vertex. Its "time" 0, 1, ... is the row of the table, and each of
        these maps sums to 1. A widespread or deep row has a map of zeros, as has a fit with no row.
        """
        result = self._result
        if not result.has_probability:
            return None
        n_locations = len(result.anatomy.space.positions)
        maps = np.zeros((n_locations, max(len(result.sources), 1)))
        for row, source in enumerate(result.sources):
            if source.probability is not None:
                maps[:, row] = source.probability
        return make_estimate(result.anatomy.space, np.arange(n_locations), maps, 0.0, 1.0)

    @property
    def converged(self) -> bool:
        """Whether the solver met its stopping rule; for the default, whether its chains agree."""
        return self._result.converged

    def save(self, fname: str | PathLike[str], overwrite: bool = False) -> None:
        """Write the whole fit to one HDF5 file, for :func:`read_fit`.

        Parameters
        ----------
        fname : path-like
            The file, by convention ending in ``-fit.h5``.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_result(self._result, fname, overwrite)

    def to_nifti(
        self, fname: str | PathLike[str], *, source: int | None = None, overwrite: bool = False
    ) -> None:
        """Write where the sources may be as a volume on the subject's MRI, or the template's.

        A row's map is its probability relative to that of its reported position, where it peaks.
        The peak is the row's ``confidence``, but below that of every row above it; so the largest
        voxel is the first row's. The world coordinates are scanner RAS, or MNI305 for the template.

        Parameters
        ----------
        fname : path-like
            The file, ending in ``.nii`` or ``.nii.gz``.
        source : int | None
            One row of the table. None gives each voxel the largest value of any row.
        overwrite : bool
            Whether to replace an existing file.
        """
        write_nifti(self._result, fname, source, overwrite)

    @abstractmethod
    def to_data_frame(self) -> "pd.DataFrame":
        """Return one row per source."""

    @abstractmethod
    def _summary(self) -> str:
        """Return one line that describes the result."""

    def _count(self) -> str:
        n_sources = len(self._result.sources)
        return f"{n_sources} source{'' if n_sources == 1 else 's'}"

    def _shown_table(self) -> "pd.DataFrame":
        """Return the table with the confidence that a figure prints, and which rows are unsure."""
        table = self.to_data_frame()
        return table.assign(confidence=shown_confidence(table), unsure=is_unsure(table))

    def _findings(self, stc: Estimate, options: dict[str, Any]) -> Findings:
        """Return what every figure takes. The ``options`` that change it are used up."""
        result = self._result
        folder = options.pop("subjects_dir", result.anatomy.subjects_dir)
        # A saved fit names the folder of the machine that made it.
        if folder is not None and not Path(folder).expanduser().is_dir():
            Notes().warn(f"subjects_dir {folder} is not a folder, so the figure does without.")
            folder = None
        probability = options.pop("probability", self.probability)
        members = [source.members for source in result.sources]
        table = self._shown_table()
        return Findings(stc, result.anatomy.space, folder, probability, table, members)

    def _open_brain(
        self, stc: Estimate, courses: FloatArray, time: float | None, options: dict[str, Any]
    ) -> "mne.viz.Brain":
        from .._viz.viewer import open_brain

        atlas = self._result.anatomy.atlas
        if "zones" not in options and atlas in BUNDLED_ATLASES:
            options |= {"zones": atlas, "all_zones": False}
        found = self._findings(stc, options)
        return open_brain(found, time, courses, **options)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} | {self._summary()}>"

    def _repr_html_(self) -> str:
        shown = self._shown_table().drop(columns="unsure")
        table = shown.to_html(float_format="{:.3g}".format, max_rows=30)
        notes = "".join(f"<li>{escape(line)}</li>" for line in self.assumptions)
        return (
            f"<p><b>{type(self).__name__}</b>: {escape(self._summary())}</p>{table}"
            f"<details><summary>Assumptions</summary><ul>{notes}</ul></details>"
        )


class SubjectFit(Fit[_M]):
    """Sources in one recording, whose filters apply to other data from its channels."""

    @property
    def outlier_channels(self) -> list[str]:
        """Names of the electrodes that were treated as bad."""
        return list(self._result.bad_channels)

    def to_channels(self, inst: Any, *, orthogonalize: bool = False) -> Any:
        """Return the sources' signals in some data as channels, for MNE's other tools.

        Parameters
        ----------
        inst : mne.Evoked | mne.Epochs | mne.io.Raw
            Data with the fitted channels, as for :meth:`apply`.
        orthogonalize : bool
            Whether to remove all zero-lag correlation between the sources, and with it their
            leakage into each other. One matrix serves all of ``inst``. See :ref:`source-signals`.

        Returns
        -------
        signals : mne.Evoked | mne.Epochs | mne.io.Raw
            Like ``inst``, with a channel for each row of :meth:`to_data_frame`, in that order and
            named by row and zone, such as ``"0 precentral-lh"``. The data are signed moments in
            A·m. The channels have the type "seeg", so that MNE takes them for data.
        """
        return to_channels(self._result, *self._filters(), inst, orthogonalize)

    @abstractmethod
    def _filters(self) -> tuple[FloatArray, mne.Info]:
        """Return the map (n_sources, n_channels) from data to moments, and its channels."""


class StudyFit(Fit[_M]):
    """Sources that were measured in many subjects.

    Its measure has ``subjects``, ``conditions``, ``failures``, ``assumptions`` and ``effect``.
    """

    _measure: Any

    @property
    def subjects(self) -> list[Any]:
        """The names of the subjects that have a result."""
        return list(self._measure.subjects)

    @property
    def conditions(self) -> list[str]:
        """The names of the conditions. Those of an ``effect`` come first."""
        return list(self._measure.conditions)

    @property
    def failures(self) -> dict[Any, str]:
        """Why each subject that has no result failed."""
        return dict(self._measure.failures)

    @property
    def assumptions(self) -> list[str]:
        """What was assumed, left out or warned of; a line that is not everyone's names whose."""
        whose: dict[str, list[str]] = {}
        for name, lines in zip(self.subjects, self._measure.assumptions, strict=True):
            for line in lines:
                whose.setdefault(line, []).append(str(name))
        everyone = len(self.subjects)
        own = [x if len(n) == everyone else f"{', '.join(n)}: {x}" for x, n in whose.items()]
        return [*self._result.notes, *own]

    def _groups(self, groups: Mapping[Any, Any] | None) -> dict[Any, BoolArray]:
        """Return which subjects have each label; with no labels, all under None."""
        if groups is None:
            return {None: np.ones(len(self.subjects), bool)}
        codes, labels = group_labels(groups, self.subjects)
        return {label: codes == i for i, label in enumerate(labels)}

    def _tidy(self, **more: Any) -> "pd.DataFrame":
        """Return a row for each subject, condition, source and any further levels."""
        import pandas as pd

        zones = self.to_data_frame()["zone"]
        levels = dict(subject=self.subjects, condition=self.conditions, source=zones.index, **more)
        table = pd.MultiIndex.from_product([*levels.values()], names=[*levels]).to_frame(False)
        table.insert(3, "zone", zones.to_numpy()[table["source"].to_numpy(int)])
        return table

    def _named(self, table: "pd.DataFrame") -> "pd.DataFrame":
        """Add each row's ``name`` to a table that has a column ``source``."""
        names = self.to_data_frame()["name"].to_numpy()
        return table.assign(name=names[table["source"].to_numpy(int)])

    def _summary(self) -> str:
        subjects = f"{len(self.subjects)} subjects, {len(self.failures)} failed"
        effect = " of {!r} minus {!r}".format(*self._measure.effect) if self._measure.effect else ""
        return f"{self._count()}{effect}, {subjects}, conditions {listed(self.conditions)}"
