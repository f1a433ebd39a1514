"""From MNE's objects to a whitened problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import mne
import numpy as np

from .._solvers.types import FloatArray, Problem
from .baseline import baseline_ratio, check_nave, noise_samples
from .channels import check_units, common_channels
from .conditions import Condition, Recording, channel_data, make_conditions
from .cortex import make_cortex
from .memory import check_memory
from .noise import NoiseModel
from .notes import Notes
from .orientation import OrientedGain, orient_gain
from .space import Space
from .whitening import covariance_matrix, make_projector, make_whitener, rank_limits


@dataclass(frozen=True)
class Prepared:
    """A problem, and what it takes to turn its solution into MNE's objects."""

    problem: Problem
    space: Space
    oriented: OrientedGain
    names: list[str]
    projs: list[Any]
    conditions: list[Condition]
    noise: str  # "covariance", "baseline", "trials" or "data"


def prepare(
    recordings: Sequence[Recording],
    forward: mne.Forward,
    noise_cov: mne.Covariance | None,
    notes: Notes,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: Any = None,
    loose: float | str = "auto",
    rank: Any = None,
    is_template: bool = False,
) -> Prepared:
    """Align, check, project and whiten the inputs, none of which is modified."""
    typed = common_channels([r.info for r in recordings], forward, noise_cov, notes)
    names, types = list(typed), list(typed.values())
    conditions = make_conditions(recordings, names, tmin, tmax, notes)
    n_times, n_columns = conditions[-1].columns.stop, forward["sol"]["data"].shape[1]
    check_memory(
        8.0 * len(names) * (3 * n_columns + 8 * n_times),
        f"A fit of {len(names)} channels, {n_columns} gain columns and {n_times} samples",
        "Use a coarser source space, a shorter window (tmin, tmax) or a lower sampling rate.",
    )
    is_eeg = np.array(types) == "eeg"
    projs = [p for r in recordings for p in r.info["projs"]]
    projs += noise_cov["projs"] if noise_cov is not None else []
    projector = make_projector(projs, names, is_eeg)
    data = np.hstack([c.weight * channel_data(c.evoked, names, c.window) for c in conditions])
    data = projector @ data
    check_units(data, types, notes)

    space = Space.from_forward(forward)
    gain = _gain_rows(forward, names)
    oriented = orient_gain(gain, forward, space, loose, notes)

    if noise_cov is not None:
        cov, noise = (
            covariance_matrix(noise_cov, names, types) / conditions[0].evoked.nave,
            "covariance",
        )
        check_nave(conditions, notes)
    else:
        samples, noise = noise_samples(recordings, conditions, names, projector, baseline, notes)
        model = NoiseModel(gain, projector, types)
        cov = model.from_samples(samples) if samples else model.from_signal(data)
    diagonal = noise_cov is None or noise_cov["diag"]
    whitener = make_whitener(
        cov, projector, types, rank_limits(rank, recordings[0].info, names, diagonal)
    )
    if is_eeg.any():
        notes.add("The EEG was set to the average reference.")
    ratio = 1.0 if noise in ("baseline", "trials") else np.nan
    if noise_cov is not None:
        ratio = baseline_ratio(conditions[0], names, whitener, baseline, notes)
    problem = Problem(
        sensor_gain=oriented.gain,
        sensor_data=data,
        projector=projector,
        noise_std=np.sqrt(np.maximum(np.sum((projector @ cov) * projector, axis=1), 0)),
        whitener=whitener,
        is_eeg=is_eeg,
        n_orient=oriented.axes.shape[1],
        positions=space.positions,
        orient_scale=oriented.scale,
        segments=tuple(c.columns.stop - c.columns.start for c in conditions),
        noise_is_guess=noise == "data",
        baseline_ratio=ratio,
        is_template=is_template,
        cortex=cache(lambda: make_cortex(forward["src"], space, oriented.axes)),
    )
    return Prepared(problem, space, oriented, names, projs, conditions, noise)


def _gain_rows(forward: mne.Forward, names: list[str]) -> FloatArray:
    """Return the gain of some channels; its rows need not follow ``forward.ch_names``."""
    gain, order = forward["sol"]["data"], list(forward["sol"]["row_names"])
    if order != names:
        row = {name: i for i, name in enumerate(order)}
        gain = gain[[row[name] for name in names]]
    gain = np.ascontiguousarray(gain, gain.dtype.newbyteorder("=")).view()
    gain.flags.writeable = False
    if not np.isfinite(total := np.einsum("ij,ij->", gain, gain)) or total == 0:
        raise ValueError(
            "The gain of forward is zero, or holds NaN or infinity. Recompute it, keeping sources "
            "away from the surfaces and from the centre of a sphere (mindist=, exclude=)."
        )
    return gain
