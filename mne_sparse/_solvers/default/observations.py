"""What the default method is given: a response, a change in band power, or a group's."""

from dataclasses import dataclass, field

from ..types import FloatArray, IntArray, Sensors


@dataclass(frozen=True)
class Observations:
    """Whitened columns whose noise is independent, with unit variance.

    Attributes
    ----------
    sensors : Sensors
        The lead field, and where the noise came from.
    whitener : ndarray, shape (rank, n_channels)
        What the columns were whitened with.
    columns : ndarray, shape (rank, n_columns)
        Time-frequency coefficients, or the patterns whose power changed.
    profiles : ndarray, shape (n_profiles, n_columns)
        The ways in which a source may share its energy among the columns. Each sums to 1.
    prior : ndarray, shape (n_profiles,)
        The probability of each.
    stretches : ndarray, shape (n_columns, n_stretches)
        Each column's share in some stretches of time, by which rows are told apart.
    second_moment : ndarray, shape (n_channels, n_channels)
        Of the recorded data, by which a bad channel's own signal is measured.
    replicates : list of ndarray, shape (n_replicates, rank, n_columns of the condition)
        For each condition, the trials or subjects that add up to the columns. Empty for none.
    deviations : ndarray, shape (n_subjects, rank, n_columns) | None
        For a group, how each subject's share of the columns differs from the mean share.
    eyes : dict of ndarray, shape (n_channels,)
        For each artefact that the trials show, this person's own field.
    suspects : list of int
        Channels that are far too loud in the patterns that sources hardly reach. They say
        nothing of how strong the sources are.
    bad_channels : list of int
        Those that are known to be bad, which are left out.
    noisy : list of int
        Those that are left out too, but are bad only if their own signal is large.
    seeds : list of ndarray of int
        If any: there is exactly one source in each of these sets of locations.
    is_present : bool
        Whether to take it as given that there is a source, because the caller tests for that.
    is_absent : bool
        Whether a test found no response, so that only artefacts are fitted.
    may_exceed : bool
        Whether a column may have more noise than the whitener says, because no samples of noise
        have checked that. Elsewhere this would let a response pass for noise.
    has_bursts : bool
        Whether the noise is background activity, whose bursts may pass for a response.
    is_measured : bool
        False if the noise's level is a guess, so that no source can be sure.
    """

    sensors: Sensors
    whitener: FloatArray
    columns: FloatArray
    profiles: FloatArray
    prior: FloatArray
    stretches: FloatArray
    second_moment: FloatArray
    replicates: list[FloatArray] = field(default_factory=list)
    deviations: FloatArray | None = None
    eyes: dict[str, FloatArray] = field(default_factory=dict)
    suspects: list[int] = field(default_factory=list)
    bad_channels: list[int] = field(default_factory=list)
    noisy: list[int] = field(default_factory=list)
    seeds: list[IntArray] = field(default_factory=list)
    is_present: bool = False
    is_absent: bool = False
    is_measured: bool = True
    may_exceed: bool = False
    has_bursts: bool = False
