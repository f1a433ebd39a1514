"""The sources of independent components."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._methods.default import ROBUST_L0, make_config
from .._methods.run import Options
from .._prepare.sensors import Channels
from .._result.result import Measure, Result
from .._result.time_courses import unit_vectors
from .._solvers.default.config import Config
from .._solvers.default.eyes import likeness
from .._solvers.default.observations import Observations
from .._solvers.default.sources import Sources
from .._solvers.types import FloatArray, Sensors, Solution, gain_columns
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .._utils.progress import counted
from .pipeline import Measured, Observed, Patterns, fit

if TYPE_CHECKING:
    import pandas as pd

_OPTIONS = ("loose", "head_error", "use_normals", "max_iter", "rng", "verbose")
# The share of a map's variance that is taken for the decomposition's own error.
_MAP_ERROR = 0.02
# Per cent of residual variance above which no one cause explains a map, as is usual for ICA.
_DIFFUSE = 15.0


@dataclass(frozen=True)
class _Maps(Measure):
    """The dipoles of one component's map, its kind, and the per cent that the model leaves."""

    directions: FloatArray
    kind: str
    residual_variance: float

    def columns(self, result: Result[Any]) -> dict[str, Any]:
        return {}

    def orientations(self, result: Result[Any]) -> FloatArray:
        return self.directions


@fill_doc
def fit_components(
    ica: "mne.preprocessing.ICA",
    forward: mne.Forward | None = None,
    *,
    zones: Any = None,
    subjects_dir: str | Path | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Find one dipole, or one mirrored pair, for each independent component.

    Parameters
    ----------
    ica : mne.preprocessing.ICA
        A fitted decomposition of EEG, MEG or both. See :ref:`components`.
    forward : mne.Forward | None
        The head model. None uses :func:`make_template_forward`, for EEG.
    **options : dict
        ``loose``, ``head_error``, ``use_normals``, ``max_iter``, ``rng`` and ``verbose``, as in
        :func:`robust_l0`.

    Returns
    -------
    table : pandas.DataFrame
        One row for each ``component``, or two for a ``pair``, with the position (MNI in mm), zone
        and orientation columns of :meth:`SparseFit.to_data_frame`. ``residual_variance``: the per
        cent of the map that its model leaves. ``kind``: "point"; "diffuse" if that is over 15;
        or "eye" or "channel", which have no position. ``attrs["assumptions"]`` has the notes.

    Examples
    --------
    >>> table = mne_sparse.fit_components(ica)
    >>> brain = table.query("kind == 'point'")[["component", "zone", "residual_variance"]]
    """
    import pandas as pd

    if not isinstance(ica, mne.preprocessing.ICA):
        raise TypeError(f"ica must be mne.preprocessing.ICA, got {type(ica).__name__}.")
    if ica.current_fit == "unfitted":
        raise ValueError("ica has no components yet. Call ica.fit(raw) first.")
    inputs: dict[str, Any] = dict(forward=forward, zones=zones, subjects_dir=subjects_dir)
    asked = Options.of(ROBUST_L0, "fit_components", options, _OPTIONS, **inputs)
    with asked.running("fitting the components") as notes:
        head = asked.head(ica.info, notes)
        channels = Channels.common(head, [ica.info], None, notes)
        maps = channels.projector @ _maps(ica)[[ica.ch_names.index(n) for n in channels.names]]
        types, levels = np.array(channels.types), np.ones(len(maps))
        for kind in np.unique(types):  # Each type of sensor counts alike.
            levels[types == kind] = np.mean(maps[types == kind] ** 2)
        sensors = channels.whitened(np.diag(levels), "diagonal", {}, notes)
        config = replace(make_config(head, asked.values), most_sources=1, extent=False).focal()
        tables, n_rows = [], 0
        for number, field in enumerate(counted(maps.T, maps.shape[1], "Components")):
            table = _table(*fit(_observe(channels, sensors, field, config), asked, notes))
            table.insert(0, "component", number)
            tables.append(table.assign(pair=table["pair"] + n_rows))
            n_rows += len(table)
    table = pd.concat(tables, ignore_index=True)
    table.attrs["assumptions"] = notes.lines
    return table


def _maps(ica: Any) -> FloatArray:
    """Return the components' fields in sensor units. MNE's own are those of pre-whitened data."""
    if ica.noise_cov is None:
        return ica.pre_whitener_ * ica.get_components()
    scales = np.linalg.norm(ica.pre_whitener_, axis=0) + 1e-300
    return (
        np.linalg.pinv(ica.pre_whitener_ / scales, 1e-10) @ ica.get_components() / scales[:, None]
    )


@dataclass(frozen=True, kw_only=True)
class _Component(Observed):
    """One scalp map (n_channels,) that is known to have one cause."""

    evidence: Patterns
    field: FloatArray

    def measure(self, found: Sources, options: Options, notes: Notes) -> Measured:
        """Explain the map by one dipole, a mirrored pair, the eyes or one channel."""
        sensors, axes = self.evidence.sensors, self.evidence.channels.head.orientation.axes
        found = found.only(np.unique([0, max(found.sources[0].pair, 0)]))
        brain = self._residual(sensors.sensor_gain[:, gain_columns(found.active, axes.shape[1])])
        kind, residual = self._best_artefact()
        if residual < min(brain + 100 * _MAP_ERROR, 2 * _DIFFUSE):
            found = found.only(np.zeros(0, int))
        else:
            kind, residual = "diffuse" if brain > _DIFFUSE else "point", brain
        waves = found.waves[: len(found.sources)]
        vectors = np.einsum("noi,nok->ki", axes[found.active], found.patterns)
        measure = _Maps(unit_vectors(vectors * np.sign(waves)), kind, residual)
        return found.solution(waves), [measure]

    def comment(self, rows: Solution, options: Options, notes: Notes) -> None:
        """Say nothing: a component with no source is usual, and the table gives its kind."""

    def _best_artefact(self) -> tuple[str, float]:
        """Return "channel" or "eye", whichever fits the map better, and the per cent left."""
        sensors = self.evidence.sensors
        fits = [("channel", min(self._residual(own[:, None]) for own in sensors.projector))]
        for block in sensors.ocular.values():
            # Any moments in the two eyes have as many free numbers as a dipole. A frontal dipole
            # can mimic them, but a decomposition nearly always has the eyes, so they win a tie.
            alike = likeness(self.field, sensors.projector @ block[0])
            if alike > self.evidence.config.ocular_likeness:
                fits.append(("eye", self._residual(block[:7].T)))
        return min(fits, key=lambda own: own[1])

    def _residual(self, fields: FloatArray) -> float:
        """Return the per cent of the whitened map that some fields (n_channels, k) leave."""
        whitener = self.evidence.sensors.whitener
        column, whitened = whitener @ self.field, whitener @ fields
        whitened = whitened / (np.linalg.norm(whitened, axis=0) + 1e-300)
        residual = column - whitened @ np.linalg.lstsq(whitened, column, rcond=1e-2)[0]
        return float(100 * residual @ residual / (column @ column + 1e-300))


def _observe(channels: Channels, sensors: Sensors, field: FloatArray, config: Config) -> _Component:
    """Scale a map so that the decomposition's own error is noise of unit variance."""
    column = sensors.whitener @ field
    field = field * np.sqrt(len(column) / _MAP_ERROR) / (np.linalg.norm(column) + 1e-300)
    one = np.ones((1, 1))
    observations = Observations(
        sensors,
        sensors.whitener,
        (sensors.whitener @ field)[:, None],
        profiles=one,
        prior=one[0],
        stretches=one,
        second_moment=np.outer(field, field),
        is_present=True,
    )
    return _Component(evidence=Patterns(channels, observations, config), field=field)


def _table(result: Result[_Maps]) -> "pd.DataFrame":
    """Return a component's rows. One with no source has a row with no position."""
    table = result.table().drop(columns="extent_mm").astype({"vertex": "Int64"})
    table = table if len(table) else table.reindex([0])
    measure = result.measure
    return table.assign(kind=measure.kind, residual_variance=measure.residual_variance)
