"""One set of sources of a rhythm for many subjects."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import mne
import numpy as np

from .._methods.default import ROBUST_L0
from .._methods.options import check_options, in_range
from .._methods.run import comment
from .._prepare.band_power import LEVEL, observe_band_power
from .._result.group_rhythm import GroupPower, GroupRhythmFit
from .._result.moments import Moments, unit_vectors
from .._result.result import Result
from .._solvers.default.change import solve_change
from .._solvers.default.pooling import interpolations, only_rows, unmixing
from .._solvers.kernels.background import inverse_root
from .._solvers.kernels.linear_model import cluster_test, sign_patterns
from .._solvers.types import FloatArray, IntArray
from .._utils.notes import Notes
from .._utils.progress import working
from .group_method import group_config
from .rhythm_member import RhythmMember, band_freqs, make_rhythm_member
from .seeds import check_separable, locate_seeds
from .study import Run, Study, check_effect, common_head, stacked_sensors
from .subjects import name_subjects

_SOLVER = ("alpha", "loose", "head_error", "use_normals", "extent", "max_iter", "rng")
_OTHERS = ("forward", "zones", "subjects_dir", "verbose", "seeds")
N_RHYTHM_FLIPS = 256  # Each is also tried with the opposite signs.
_EMPTY = (
    "No change in band power stands out from the differences between the subjects, so the "
    "estimate is empty. Check the band, or use more subjects."
)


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
    known = (*_SOLVER, *_OTHERS, "tmin", "tmax", "rank")
    named, settings = (
        name_subjects(subjects),
        ROBUST_L0.options(options, "fit_group_rhythms", known),
    )
    limits, effect = dict(fmin=band[0], fmax=band[1]), check_effect(effect)
    check_options(limits, dict.fromkeys(limits, in_range(0)))
    if not 0 < band[0] < band[1]:
        raise ValueError(f"The band needs 0 < fmin < fmax, in Hz; got {band[0]} and {band[1]}.")
    if len(named) < 2:
        raise ValueError("A group takes at least two subjects. For one, use fit_rhythms.")
    settings = {key: value for key, value in settings.items() if key not in _OTHERS} | limits
    with mne.use_log_level(options.get("verbose")), working("fitting the group's rhythm"):
        notes, head = (
            Notes.for_call(options.get("verbose")),
            common_head(options, settings["loose"]),
        )
        place: dict[str, Any] = dict(common=head.space, common_mni=head.mni[0])
        work = partial(make_rhythm_member, band=band, effect=effect, options=options, **place)
        seeds = []
        if (given := options.get("seeds")) is not None:
            seeds = locate_seeds(given, head, notes, is_group=True)
            settings["seeds"] = getattr(given, "values", given)
        study = Study.gather(head, work, RhythmMember, named, run)
        return fit_rhythm_study(study, effect, seeds, settings, notes)


def fit_rhythm_study(
    study: Study, effect: list[str], seeds: list[IntArray], settings: dict[str, Any], notes: Notes
) -> GroupRhythmFit:
    """Localise the gathered subjects' change in power, and measure it in each of them."""
    conditions = study.conditions(effect, notes)
    study.drop_failures(notes)
    head, members, effect = study.head, list(study.members.values()), conditions[: len(effect)]
    check_separable(len(seeds), study.gain)
    shares = [study.shares[name] for name in study.members]
    n_rows = int(np.median([len(share) for share in shares]))
    maps = [own[:n_rows] for own in interpolations(study.gain, shares)]
    # Each subject is one piece of each side, at the same total power.
    pieces = np.array([own @ m.compared @ own.T for own, m in zip(maps, members, strict=True)])
    pieces /= np.einsum("isrr->i", pieces)[:, None, None, None]
    cov, config = pieces.mean(axis=(0, 1)), group_config(study, settings)
    power = float(cov.diagonal().mean())
    whitener = inverse_root(cov + 1e-6 * power * np.eye(len(cov)))
    sensors, level = (
        stacked_sensors(study.gain[: len(cov)], whitener, power**0.5),
        LEVEL**config.alpha,
    )
    signs = sign_patterns(len(members), N_RHYTHM_FLIPS)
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
        rng=settings["rng"],
        flips=np.vstack([signs, -signs])[1:],
    )
    change = solve_change(sensors, head.geometry, changed, level, config, settings["rng"], seeds)
    fields, kept = study.fields(change.solution), np.arange(len(change.p_values))
    # A filter cancels a strong rhythm whose field it has wrong, unless that error counts as noise.
    error = config.brain_error**2 * np.trace(cov) * changed.regularised @ changed.regularised.T
    blunt = inverse_root(np.eye(len(error)) + error) @ changed.regularised
    # A source can borrow the p-value of another's pattern, so its own change must hold too.
    while True:
        filters = _filters(study, maps, blunt, fields[:, kept])
        pairs = list(zip(filters, members, strict=True))
        active, reference = np.stack([np.sum(f @ m.compared * f, axis=2) for f, m in pairs], 1)
        changes = 10 * np.log10(active / reference)
        own_p_values = _p_values(changes)
        if seeds or not (own_p_values > level).any():
            break
        kept = np.delete(kept, len(kept) - 1 - own_p_values[::-1].argmax())
    solution = only_rows(change.solution, kept)
    comment(solution, [], notes, _EMPTY)

    moments = Moments.of(head, solution, np.zeros(1), 1.0)
    assert solution.factors is not None
    assert moments.courses is not None and moments.directions is not None
    unit, gained = np.abs(moments.courses[:, 0]), np.mean(active - reference, axis=0)
    amplitudes = np.sign(gained) * np.sqrt(np.abs(gained))
    p_values = np.maximum(change.p_values[kept], own_p_values)
    powers = [[np.sum(f @ m.covs[c] * f, axis=1) for c in conditions] for f, m in pairs]
    curves = np.array([(f @ m.patterns) ** 2 @ m.spectra for f, m in pairs])
    curves = np.mean(curves * (np.sign(changes.mean(0)) / (active + reference))[..., None], axis=0)
    measure = GroupPower(
        gains=np.linalg.norm(solution.factors[0], axis=1) @ (change.weights[kept] * amplitudes),
        amplitudes=unit * amplitudes,
        directions=unit_vectors(moments.directions),
        changes=changes,
        peak_freqs=band_freqs((settings["fmin"], settings["fmax"]))[curves.argmax(1)],
        p_values=p_values if is_testable else np.full(len(kept), np.nan),
        power=10 * np.log10(np.array(powers) * (1e9 * unit) ** 2),
        conditions=conditions,
        effect=effect,
        **study.record(),
    )
    settings = settings | {"method": "robust_l0", "noise": "subjects", "nave": len(members)}
    settings |= {"reference": "control" if effect else "neighbours", "effect": effect or None}
    return GroupRhythmFit(Result.of(head, solution, measure, [], settings, notes))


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
