"""The result of ``fit_spikes``."""

import json
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import mne
import numpy as np
from scipy.spatial.distance import cdist

from .._solvers.types import FloatArray, IntArray
from .._utils.files import replacing
from .._utils.notes import listed
from .file import check_target
from .fit import SparseFit
from .names import display_names
from .result import Result
from .time_courses import TimeCourses

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure, FigureBase


@dataclass(frozen=True, kw_only=True)
class SpikeCourses(TimeCourses):
    """The time courses of one kind of spike, with their lags and the single spikes' dipoles."""

    KIND: ClassVar[str] = "spike"

    average: mne.Evoked  # the whole of it, at the channels of ``measured``
    lags: FloatArray  # (n_sources,): seconds by which each reaches half its peak after the first
    lag_errors: FloatArray
    singles: IntArray  # the best location of each spike whose own is known

    def columns(self, result: Result[Any]) -> dict[str, Any]:
        """Return the columns of a response, the number of spikes and the lags."""
        return super().columns(result) | {
            "n_spikes": np.full(len(self.lags), self.measured.nave),
            "lag_ms": 1e3 * self.lags,
            "lag_error_ms": 1e3 * self.lag_errors,
        }


class _Kinds(dict[str, SparseFit]):
    """A mark's only kind has the mark's own name, and is also its kind number 1."""

    def __missing__(self, name: str) -> SparseFit:
        if (mark := str(name).removesuffix(" 1")) in self:
            return self[mark]
        raise KeyError(f"There is no kind {name!r}. The kinds are {listed(map(repr, self))}.")


class SpikeFit:
    """The kinds of a patient's spikes, and the sources of each.

    Attributes
    ----------
    fits : dict of SparseFit
        Each kind's fit, under its name.
    spikes : pandas.DataFrame
        One row for each mark.
    """

    def __init__(self, fits: dict[str, SparseFit], spikes: "pd.DataFrame") -> None:
        self.fits, self.spikes = _Kinds(fits), spikes

    @property
    def assumptions(self) -> list[str]:
        """What was assumed, left out or warned of, one sentence each."""
        return list(dict.fromkeys(line for fit in self.fits.values() for line in fit.assumptions))

    def to_data_frame(self) -> "pd.DataFrame":
        """Return every kind's sources, with ``condition``, ``n_spikes`` and ``lag_ms``."""
        import pandas as pd

        tables = {name: fit.to_data_frame() for name, fit in self.fits.items()}
        table = pd.concat(tables, names=["condition", None]).reset_index("condition")
        return table.reset_index(drop=True)

    def save(self, fname: str | PathLike[str], overwrite: bool = False) -> None:
        """Write every kind's fit and the table of marks to one file, for :func:`read_fit`.

        Parameters
        ----------
        fname : path-like
            The file: a ZIP archive, by convention ending in ``-fit.zip``.
        overwrite : bool
            Whether to replace an existing file.
        """
        contents = {"kinds": list(self.fits), "spikes": self.spikes.to_dict("list")}
        with replacing(check_target(fname, overwrite)) as partial:
            with zipfile.ZipFile(partial, "w") as archive:
                archive.writestr("spikes.json", json.dumps(contents))
                for number, fit in enumerate(self.fits.values()):
                    fit.save(file := Path(f"{partial}.{number}"))
                    archive.write(file, f"{number}-fit.h5")

    def plot(self, *, show: bool = True) -> "Figure":
        """Draw each kind's average, scalp map, sources, and single spikes' dipoles.

        Parameters
        ----------
        show : bool
            Whether to show the figure, if there is a screen.

        Returns
        -------
        figure : matplotlib.figure.Figure
            A row of panels for each kind.
        """
        from .._viz.sources import drawing
        from .._viz.spikes import KIND_SIZE

        count = len(self.fits)
        with drawing(None, (KIND_SIZE[0], count * KIND_SIZE[1]), None, show) as figure:
            parts = figure.subfigures(count, 1, squeeze=False)[:, 0]
            for part, (name, fit) in zip(parts, self.fits.items(), strict=True):
                draw_kind(part, fit, name)
        return figure

    def _summary(self) -> str:
        kinds = (f"{name!r} ({fit.settings['nave']:g})" for name, fit in self.fits.items())
        return f"{listed(kinds)}, {self.spikes['condition'].isna().sum()} marks left out"

    def __repr__(self) -> str:
        return f"<SpikeFit | {self._summary()}>"

    def _repr_html_(self) -> str:
        table = self.to_data_frame().to_html(float_format="{:.3g}".format, max_rows=30)
        return f"<p><b>SpikeFit</b>: {escape(self._summary())}</p>{table}"


def read_spike_fit(path: Path, read_kind: Callable[[Path], SparseFit]) -> SpikeFit:
    """Read what :meth:`SpikeFit.save` wrote."""
    import pandas as pd

    try:
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
            contents = json.loads(archive.read("spikes.json"))
            fits = {
                name: read_kind(Path(archive.extract(f"{number}-fit.h5", folder)))
                for number, name in enumerate(contents["kinds"])
            }
    except (zipfile.BadZipFile, KeyError) as error:
        raise ValueError(f"{path} is damaged, or no mne-sparse fit. Copy it again.") from error
    return SpikeFit(fits, pd.DataFrame(contents["spikes"]))


def scatter_sentence(fit: SparseFit) -> str:
    """Say how far the single spikes' dipoles lie from the sources of their average."""
    result: Result[Any] = fit._result
    positions, singles = result.anatomy.space.positions, result.measure.singles
    if not len(singles) or not result.sources:
        return ""
    apart = cdist(positions[singles], result.positions()).min(axis=1)
    return (
        f"{len(singles)} of {fit.settings['nave']:g} spikes that were fitted alone have a place, "
        f"a median {1e3 * np.median(apart):.0f} mm from the nearest source."
    )


def draw_kind(figure: "FigureBase", fit: SparseFit, name: str) -> None:
    """Draw the panels of one kind."""
    from .._viz.spikes import plot_kind

    measure: Any = fit._measure
    table, space = fit.to_data_frame(), fit._result.anatomy.space
    names, caption = display_names(table), fit.doubt or scatter_sentence(fit)
    scalp, average = fit._scalp(), measure.average
    plot_kind(figure, name, space, table, scalp, average, names, measure.singles, caption)
