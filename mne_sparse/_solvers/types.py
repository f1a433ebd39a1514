"""What a solver is given and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
_T = TypeVar("_T")
#: The confidence from which a row is sure.
SURE = 0.7
#: The sites of :attr:`Sensors.elsewhere` that are not brain.
OUTSIDE = ("heart", "neck")
#: The kind of a source at the other sites, and the note of a solution that has one.
DEEP = "deep"
OFF_CORTEX = (
    "A deep source is not on the cortex, so the estimate lacks it. A fit's table has a row for "
    "it, unless joint=False."
)


@dataclass(frozen=True)
class Cortex:
    """The folded sheet on which the first ``len(normals)`` locations lie.

    Attributes
    ----------
    normals : ndarray, shape (n_cortical, n_orient)
        Unit normal at each location, in the axes of that location's gain columns.
    flux : ndarray, shape (n_cortical, n_orient)
        Sum of the unit normals of the surface vertices that each location stands for.
    scatter : ndarray, shape (n_cortical, n_orient, n_orient)
        Mean outer product of those normals.
    weight : ndarray, shape (n_cortical,)
        The number of those vertices.
    edges : ndarray, shape (n_edges, 2)
        Pairs of neighbouring locations, each pair once. Empty if the mesh is unknown.
    """

    normals: FloatArray
    flux: FloatArray
    scatter: FloatArray
    weight: FloatArray
    edges: IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometry:
    """A source space, as arrays.

    Attributes
    ----------
    positions : ndarray, shape (n_locations, 3)
        Metres.
    axes : ndarray, shape (n_locations, n_orient, 3)
        The direction of each gain column.
    orient_scale : ndarray, shape (n_locations, 3) | None
        As in :class:`Problem`.
    midline : ndarray, shape (4,)
        The plane between the hemispheres: its normal, and its offset along that.
    is_medial : ndarray of bool, shape (n_locations,) | None
        Which locations lie on the medial wall, which is not cortex.
    is_template : bool
        True if the head is a template, not the subject's own.
    deep : dict of ndarray, shape (n_sites, 3)
        The MNI positions in mm of the sites of :attr:`Sensors.elsewhere` that are brain.
    cortex : callable
        Returns the :class:`Cortex`, or None if no location lies on a surface.
    cache : dict
        What solvers have computed from the source space alone. Fits on one head share it.
    """

    positions: FloatArray
    axes: FloatArray
    midline: FloatArray
    orient_scale: FloatArray | None = None
    is_medial: BoolArray | None = None
    is_template: bool = False
    deep: dict[str, FloatArray] = field(default_factory=dict)
    cortex: Callable[[], Cortex | None] = lambda: None
    cache: dict[Any, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False)
class LeadField:
    """A lead field under one whitener, and what has been computed from the two."""

    sensor_gain: FloatArray
    whitener: FloatArray
    derived: dict[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, kw_only=True)
class Sensors:
    """Some channels: their lead field and their noise.

    Attributes
    ----------
    sensor_gain : ndarray, shape (n_channels, n_locations * n_orient)
        Lead field in sensor units per A·m, with no projector or reference applied. It may be
        single precision and may share memory with the caller's forward: never write to it.
    projector : ndarray, shape (n_channels, n_channels)
        Signal-space projectors and the EEG average reference.
    noise_std : ndarray, shape (n_channels,)
        Standard deviation of the noise in the projected data.
    whitener : ndarray, shape (rank, n_channels)
        Gives the noise unit variance in every sample. It contains the projector and ``nave``.
    is_eeg : ndarray of bool, shape (n_channels,)
        Which channels are electrodes.
    noise_origin : str
        What the whitener comes from: the user's "covariance" or "diagonal" one, the "trials" or
        the "baseline", the fitted "data", or a group's "subjects".
    unit : ndarray, shape (n_channels,) | None
        The median ``noise_std`` of each channel's type. None: ``noise_std`` itself.
    ocular : dict of ndarray, shape (n, n_channels)
        The field of each artefact of the eyes, followed by its likely errors.
    elsewhere : dict of ndarray, shape (n_sites, 3, n_channels)
        The fields of dipoles in each structure that the source space leaves out, along the head
        frame's axes.
    field_error : ndarray, shape (n_channels, n_channels) | None
        The covariance of the error in a field of unit norm, where it was measured: for the EEG on
        the template.
    """

    sensor_gain: FloatArray
    projector: FloatArray
    noise_std: FloatArray
    whitener: FloatArray
    is_eeg: BoolArray
    noise_origin: str = "covariance"
    unit: FloatArray | None = None
    ocular: dict[str, FloatArray] = field(default_factory=dict)
    elsewhere: dict[str, FloatArray] = field(default_factory=dict)
    field_error: FloatArray | None = None
    _lead_field: LeadField | None = field(default=None, repr=False)

    @property
    def units(self) -> FloatArray:
        """What makes channels of different types comparable."""
        return self.noise_std if self.unit is None else self.unit

    @property
    def has_channels(self) -> bool:
        """False if the rows are mixtures of many subjects' channels, so that none is bad alone."""
        return self.noise_origin != "subjects"

    def __post_init__(self) -> None:
        # ``replace`` hands the old lead field on. It is kept only if it is still this problem's.
        old = self._lead_field
        if old is None or not (
            old.sensor_gain is self.sensor_gain and old.whitener is self.whitener
        ):
            object.__setattr__(self, "_lead_field", LeadField(self.sensor_gain, self.whitener))

    def memo(self, key: str, build: Callable[[], _T]) -> _T:
        """Compute once what does not depend on the data; the samples of one call share it."""
        assert self._lead_field is not None
        derived = self._lead_field.derived
        if key not in derived:
            derived[key] = build()
        return derived[key]

    @property
    def gain(self) -> FloatArray:
        """Whitened lead field, shape (rank, n_locations * n_orient)."""
        return self.memo("gain", lambda: self.whitener @ self.sensor_gain)


@dataclass(frozen=True)
class Noise:
    """What was measured of the noise that a problem's whitener leaves.

    Attributes
    ----------
    variance : ndarray, shape (n_times,)
        Of each cosine of each condition. A sample's variance about the window's mean is 1.
    in_band : ndarray of bool, shape (n_times,)
        Which cosines the recording's filters have passed.
    baseline : ndarray, shape (rank, n)
        The whitened cosines of an average's baseline, scaled to unit variance.
    baseline_freqs : ndarray, shape (n,)
        Their frequencies.
    trials : tuple of ndarray, shape (n_trials, n_channels, n_times of the condition)
        The cosines of :attr:`Problem.trials`, without the response's changes in size and latency.
    loud : list of int
        Channels that are far too loud, of which the noise was not measured.
    noisy : list of int
        Those that are so in the differences between trials, where no source can be the cause.
    is_measured : bool
        False if its level had to be guessed from the fitted samples.
    has_drift : bool
        Whether a baseline was subtracted, which leaves drift that no covariance of it shows.
    """

    variance: FloatArray
    in_band: BoolArray
    baseline: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))
    baseline_freqs: FloatArray = field(default_factory=lambda: np.zeros(0))
    trials: tuple[FloatArray, ...] = ()
    loud: list[int] = field(default_factory=list)
    noisy: list[int] = field(default_factory=list)
    is_measured: bool = True
    has_drift: bool = False


@dataclass(frozen=True, kw_only=True)
class Problem(Sensors):
    """A linear inverse problem, ``data = gain @ moments + noise``.

    Attributes
    ----------
    sensor_data : ndarray, shape (n_channels, n_times)
        Measurements, with the projector applied.
    n_orient : int
        Columns per location, 1 or 3.
    positions : ndarray, shape (n_locations, 3)
        Metres.
    orient_scale : ndarray, shape (n_locations, 3) | None
        For a loose orientation, the prior standard deviation of each column relative to the
        third, which is the normal. None if the orientation is free or fixed.
    cortex : callable
        Returns the :class:`Cortex`, or None if no location lies on a surface.
    segments : tuple of int
        Lengths of the windows that are joined along time, one per condition. Empty for one.
    times : ndarray, shape (n_times,) | None
        Of the samples, in seconds.
    sfreq : float
        Samples a second.
    trials : tuple of ndarray, shape (n_trials, n_channels, n_times of the condition)
        For each condition, the trials' differences from their average, scaled so that their
        squares add up to the variance of the noise in ``sensor_data``. Empty without trials.
    baselines : tuple of (float, ndarray of shape (n_channels, n_samples))
        For the averages that have a baseline: its middle in seconds, and its samples at the level
        of the noise in ``sensor_data``.
    noise : Noise | None
        Its spectrum. None for noise that is independent from sample to sample.
    """

    sensor_data: FloatArray
    n_orient: int
    positions: FloatArray
    orient_scale: FloatArray | None = None
    cortex: Callable[[], Cortex | None] = lambda: None
    segments: tuple[int, ...] = ()
    times: FloatArray | None = None
    sfreq: float = 250.0
    trials: tuple[FloatArray, ...] = ()
    baselines: tuple[tuple[float, FloatArray], ...] = ()
    noise: Noise | None = None

    @classmethod
    def of(cls, sensors: Sensors, head: Geometry, **signals: Any) -> "Problem":
        """Return the problem of some signals at these sensors, over this head."""
        return cls(
            **{own.name: getattr(sensors, own.name) for own in fields(Sensors)},
            n_orient=head.axes.shape[1],
            positions=head.positions,
            orient_scale=head.orient_scale,
            cortex=head.cortex,
            **signals,
        )

    @property
    def data(self) -> FloatArray:
        """Whitened measurements, shape (rank, n_times)."""
        return self.whitener @ self.sensor_data

    @property
    def spectrum(self) -> Noise:
        """The noise of the whitened measurements."""
        n_times = self.sensor_data.shape[1]
        return self.noise or Noise(np.ones(n_times), np.ones(n_times, bool))

    @property
    def sample_times(self) -> FloatArray:
        """The time of each sample, in seconds."""
        n_times = self.sensor_data.shape[1]
        return np.arange(n_times) / self.sfreq if self.times is None else self.times

    def sample(self, t: int) -> "Problem":
        """Return the problem of one sample."""
        data, times = self.sensor_data[:, [t]], self.sample_times[[t]]
        noise = Noise(np.ones(1), np.ones(1, bool), loud=self.spectrum.loud)
        noise = replace(noise, is_measured=self.spectrum.is_measured)
        return replace(self, sensor_data=data, times=times, segments=(), trials=(), noise=noise)

    def columns(self, locations: IntArray) -> IntArray:
        """Return the indices of the gain columns of some locations."""
        return gain_columns(locations, self.n_orient)


def gain_columns(locations: IntArray, n_orient: int) -> IntArray:
    """Return the indices of the gain columns of some locations."""
    return (n_orient * np.asarray(locations)[:, None] + np.arange(n_orient)).ravel()


@dataclass(frozen=True)
class Source:
    """One row of the result's table: a point, a patch, a zone or a deep source.

    Attributes
    ----------
    location : int
        Where the source is reported; -1 for a deep one, which has no members either.
    members : ndarray of int
        The active locations whose moments add up to the source.
    radius, extent : float
        The 95% error radius and the patch radius in metres; NaN if unknown.
    probability : ndarray, shape (n_locations,) | None
        Posterior of the source's position.
    kind : str
        "point", "patch", "region", "deep", or "widespread" for activity from all over the cortex,
        whose ``location`` is its map's peak. Empty: a point if it has one member, else a region.
    onset, offset : float
        The first and last time at which it can be told from silence, in seconds; NaN if unknown.
    pair : int
        The index of its partner in the other hemisphere, or -1.
    stability : float
        The share of fits to resampled trials that find it again; NaN if none was made.
    confidence : float
        The posterior probability of a source near it while it is active; NaN with no posterior.
    confidence_error : float
        The Monte Carlo standard error of ``confidence``.
    name : str
        A deep source's structure.
    mni : ndarray, shape (3,) | None
        Its position in mm.
    moment, field : ndarray, shapes (3,) and (n_channels,) | None
        Its head-frame moment and its projected field, for a unit of the solver's time course.
    """

    location: int
    members: IntArray
    radius: float = np.nan
    extent: float = np.nan
    probability: FloatArray | None = None
    kind: str = ""
    onset: float = np.nan
    offset: float = np.nan
    pair: int = -1
    stability: float = np.nan
    confidence: float = np.nan
    confidence_error: float = np.nan
    name: str = ""
    mni: FloatArray | None = None
    moment: FloatArray | None = None
    field: FloatArray | None = None


@dataclass(frozen=True)
class Solution:
    """A solver's answer.

    Attributes
    ----------
    active : ndarray of int, shape (n_active,)
        Locations with a moment, ascending.
    moments : ndarray, shape (n_active, n_orient, n_times)
        Coefficients of the gain columns, A·m.
    converged : bool
        Whether the stopping rule was met.
    sources : tuple of Source | None
        Best supported first. None: one per active location, ranked by the whitened power that
        the others cannot explain.
    outliers : ndarray of int
        Bad channels.
    operator : ndarray, shape (n_active * n_orient, n_channels) | None
        Linear map from any ``sensor_data`` to moments, for single trials. None: whitened least
        squares on the active locations, without the bad channels.
    has_probability : bool
        Whether the solver gives each source a ``probability``.
    settings : dict
        What the solver chose by itself, as numbers or strings.
    factors : tuple of ndarray, shapes (n_active, n_orient, n_sources) and (n_sources, n_times)
        If each source has one time course: its pattern of moments, and that course. Their
        product is ``moments``. Sources may then share locations.
    filters : ndarray, shape (n_sources, n_channels) | None
        Linear map from any ``sensor_data`` to those courses. None: what the ``operator`` implies.
    artefacts : dict of ndarray, shape (n_channels, n_times)
        The part of ``sensor_data`` that was fitted as not brain, by name.
    scale : ndarray, shape (n_active,) | None
        What turns each location's moment into the statistic that the estimate should hold.
    notes, warnings : tuple of str
        Assumptions that the user should read, and reasons to doubt the result.
    """

    active: IntArray
    moments: FloatArray
    converged: bool = True
    sources: tuple[Source, ...] | None = None
    outliers: IntArray = field(default_factory=lambda: np.zeros(0, int))
    operator: FloatArray | None = None
    has_probability: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    factors: tuple[FloatArray, FloatArray] | None = None
    filters: FloatArray | None = None
    artefacts: dict[str, FloatArray] = field(default_factory=dict)
    scale: FloatArray | None = None


Solver = Callable[[Problem], Solution]
