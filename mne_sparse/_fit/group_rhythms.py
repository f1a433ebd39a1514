"""One set of sources of a rhythm for many subjects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._methods.default import ROBUST_L0
from .._methods.options import check_options, in_range
from .._methods.run import Options
from .._prepare.band_power import (
    LEVEL,
    BandPower,
    at_unit_amplitude,
    band_config,
    observe_band_power,
)
from .._prepare.spectra import Band
from .._result.group import GroupPower, GroupRhythmFit
from .._result.time_courses import Moments, unit_vectors
from .._solvers.default.sources import Sources
from .._solvers.kernels.background import inverse_root
from .._solvers.kernels.least_squares import unmixing
from .._solvers.kernels.resampling import sign_patterns
from .._solvers.types import FloatArray
from .._stats.linear_model import cluster_test
from .._stats.pooling import interpolations
from .._utils.notes import Notes
from .member import RhythmMember, band_freqs, make_rhythm_member
from .pipeline import Measured, Observed, Patterns, fit
from .rhythms import BAND_OPTIONS
from .seeds import check_separable
from .study import Run, Study

_OPTIONS = (*BAND_OPTIONS, "tmin", "tmax", "forward", "zones", "subjects_dir", "seeds")
N_RHYTHM_FLIPS = 256  # Each is also tried with the opposite signs.


def fit_group_rhythms(
    subjects: Mapping[Any, Any] | Sequence[Any],
    *,
    fmin: float,
    fmax: float,
    effect: tuple[str, str] | None = None,
    seeds: Any = None,
    n_jobs: int | None = None,
    **options: Any,
) -> GroupRhythmFit:
    """Find one set of sources of a rhythm for a group, with each subject's band power.

    A subject that fails is reported and costs no other its result. See :ref:`group-rhythms`.

    Parameters
    ----------
    subjects : dict | list
        For each subject, a dict from each condition's name to Raw, Epochs or a file. It may also
        hold that subject's ``forward`` and ``subjects_dir``.
    fmin, fmax : float
        The band, in Hz.
    effect : tuple of str | None
        Two conditions. The sources are those whose power differs between them. With None, they
        are those that stand out from the neighbouring frequencies, in all conditions together.
    seeds : list | None
        MNI positions in mm, or zone names. Each gets one row, in this order, significant or not.
    n_jobs : int | None
        How many subjects to prepare at once, as for :func:`fit_cohort`.
    **options : dict
        ``forward``, ``tmin``, ``tmax``, ``zones``, ``subjects_dir`` and the ``options`` of
        :func:`fit_rhythms`. The sources lie on fsaverage, or on a ``forward`` given here.

    Returns
    -------
    group : GroupRhythmFit
        The sources with their changes in dB and A·m, each subject's ``power``, and ``test``.

    Examples
    --------
    >>> alpha = mne_sparse.fit_group_rhythms(rest, fmin=8, fmax=13, effect=("closed", "open"))
    >>> alpha.power.shape  # subjects, conditions, sources
    (6, 2, 1)
    >>> table = alpha.test("condition")
    """
    return run_group_rhythms(
        subjects, (fmin, fmax), effect, options | {"seeds": seeds}, Run(n_jobs)
    )


def run_group_rhythms(
    subjects: Any, band: tuple[float, float], effect: Any, options: dict[str, Any], run: Run
) -> GroupRhythmFit:
    """Do :func:`fit_group_rhythms`, with subjects that may be kept on disk as they finish."""
    asked = Options.of(ROBUST_L0, "fit_group_rhythms", options, _OPTIONS)
    limits = dict(fmin=band[0], fmax=band[1])
    check_options(limits, dict.fromkeys(limits, in_range(0)))
    if not 0 < band[0] < band[1]:
        raise ValueError(f"The band needs 0 < fmin < fmax, in Hz; got {band[0]} and {band[1]}.")
    with asked.running("fitting the group's rhythm") as notes:
        prepare = partial(make_rhythm_member, band=band, options=options)
        study = Study.gather(subjects, effect, prepare, RhythmMember, asked, run, notes)
        return GroupRhythmFit(*fit(_observe(study, band, asked, notes), asked, notes))


def _observe(study: Study, band: Band, options: Options, notes: Notes) -> "_PooledPower":
    """Pool the gathered subjects' covariances, and keep the patterns whose power differs."""
    conditions = study.conditions(notes)
    study.drop_failures(notes)
    members, effect = list(study.members.values()), conditions[: len(study.effect)]
    check_separable(len(study.seeds), study.gain)
    shares = list(study.shares.values())
    n_rows = int(np.median([len(share) for share in shares]))
    maps = [own[:n_rows] for own in interpolations(study.gain, shares)]
    # Each subject is one piece of each side, at the same total power.
    pieces = np.array([own @ m.compared @ own.T for own, m in zip(maps, members, strict=True)])
    pieces /= np.einsum("isrr->i", pieces)[:, None, None, None]
    cov, config = pieces.mean(axis=(0, 1)), study.config(options)
    power = float(cov.diagonal().mean())
    sensors = study.sensors(inverse_root(cov + 1e-6 * power * np.eye(len(cov))), power**0.5)
    signs, level = sign_patterns(len(members), N_RHYTHM_FLIPS), LEVEL**config.alpha
    is_testable = 1 / len(signs) < LEVEL
    if not is_testable:  # A change is kept if no pattern of signs gives a larger one.
        level = 1.5 / len(signs)
        notes.warn(
            f"With {len(members)} subjects no permutation test can give p < {LEVEL}, so p_value is "
            "NaN. The table describes what they all have, and is no evidence of an effect. A test "
            "takes at least 6 subjects."
        )
    changed = observe_band_power(
        sensors,
        pieces[:, 0],
        pieces[:, 1],
        paired=True,
        rises_only=not effect,
        level=level,
        sensor_error=config.band_loading,
        rng=options["rng"],
        flips=np.vstack([signs, -signs])[1:],
    )
    # A filter cancels a strong rhythm whose field it has wrong, unless that error counts as noise.
    error = config.brain_error**2 * np.trace(cov) * changed.regularised @ changed.regularised.T
    observations = changed.observations(study.seeds)
    settings = dict(fmin=band[0], fmax=band[1], nave=len(members), effect=effect or None)
    return _PooledPower(
        evidence=Patterns(study.channels(len(cov)), observations, band_config(config)),
        settings=settings | {"reference": "control" if effect else "neighbours"},
        study=study,
        conditions=conditions,
        effect=effect,
        band=band,
        changed=changed,
        maps=maps,
        whitener=inverse_root(np.eye(len(error)) + error) @ changed.regularised,
        is_testable=is_testable,
    )


@dataclass(frozen=True, kw_only=True)
class _PooledPower(Observed):
    """A group's change in band power, and each subject's."""

    IF_EMPTY = (
        "No change in band power stands out from the differences between the subjects, so the "
        "estimate is empty. Check the band, or use more subjects."
    )

    study: Study
    conditions: list[str]
    effect: list[str]
    band: Band
    changed: BandPower
    maps: list[FloatArray]  # From each subject's own rows to the stacked ones.
    whitener: FloatArray  # Of the stacked rows, for the filters.
    is_testable: bool

    def measure(self, found: Sources, options: Options, notes: Notes) -> Measured:
        """Measure each subject's power, at the seeds or at the sources that the tests keep."""
        study, changed = self.study, self.changed
        found = found if study.seeds else changed.significant(found)
        # A source can borrow the p-value of another's pattern, so its own change must hold too.
        while True:
            rows = at_unit_amplitude(found)
            filters = _filters(study, self.maps, self.whitener, study.fields(rows))
            pairs = list(zip(filters, study.members.values(), strict=True))
            active, reference = np.stack([np.sum(f @ m.compared * f, axis=2) for f, m in pairs], 1)
            changes = 10 * np.log10(active / reference)
            own_p_values = _p_values(changes)
            if study.seeds or not (own_p_values > changed.level).any():
                break
            worst = len(own_p_values) - 1 - own_p_values[::-1].argmax()
            found = found.only(np.delete(np.arange(len(own_p_values)), worst))
        moments = Moments.of(study.head, rows, np.zeros(1), 1.0)
        assert moments.courses is not None and moments.directions is not None
        unit, gained = np.abs(moments.courses[:, 0]), np.mean(active - reference, axis=0)
        amplitudes = np.sign(gained) * np.sqrt(np.abs(gained))
        p_values = np.maximum(changed.source_p_values(found), own_p_values)
        powers = [[np.sum(f @ m.covs[c] * f, axis=1) for c in self.conditions] for f, m in pairs]
        curves = np.array([(f @ m.patterns) ** 2 @ m.spectra for f, m in pairs])
        curves *= (np.sign(changes.mean(0)) / (active + reference))[..., None]
        measure = GroupPower(
            gains=np.linalg.norm(found.patterns, axis=1) @ (found.weights * amplitudes),
            amplitudes=unit * amplitudes,
            directions=unit_vectors(moments.directions),
            changes=changes,
            peak_freqs=band_freqs(self.band)[curves.mean(0).argmax(1)],
            p_values=p_values if self.is_testable else np.full(len(p_values), np.nan),
            power=10 * np.log10(np.array(powers) * (1e9 * unit) ** 2),
            conditions=self.conditions,
            effect=self.effect,
            **study.record(),
        )
        return rows, [measure]


def _filters(
    study: Study, maps: list[FloatArray], whitener: FloatArray, fields: FloatArray
) -> list[FloatArray]:
    """Return each subject's map to the amplitudes of some fields.

    A subject who lacks channels records less of a field, and must not seem weaker for it.
    """
    common, filters = unmixing(whitener @ fields[: whitener.shape[1]]) @ whitener, []
    for own, (name, member) in zip(maps, study.members.items(), strict=True):
        passed = common @ own @ study.shares[name] @ fields
        filters.append(member.unit * unmixing(passed) @ common @ own)
    return filters


def _p_values(changes: FloatArray) -> FloatArray:
    """Test the subjects' changes (n_subjects, n_sources), corrected over the sources."""
    p_values, ones = np.ones(changes.shape[1]), np.ones((len(changes), 1))
    for cluster in cluster_test(changes[:, None, :, None], ones, ones[:, :0], False):
        p_values[cluster.source] = cluster.p_value
    return p_values
