"""A fit's filters applied to other data, which gives estimates or named channels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._head.channel_names import as_electrodes
from .._head.estimates import Estimate, make_estimate
from .._head.space import Space
from .._prepare.channels import check_derivations, check_finite, check_helmet
from .._solvers.types import DEEP, FloatArray, IntArray
from .._utils.memory import check_memory
from .._utils.notes import Notes, listed
from .result import Result

_CHUNK = 20_000

# Independent noise in the sensors may correlate two sources' signals by this much, unwarned.
_MOST_LEAKAGE = 0.5


@dataclass(frozen=True)
class Filtered:
    """A recording, and a linear map (..., n_channels) from some of its channels to moments."""

    inst: Any
    operator: FloatArray
    names: list[str]

    @classmethod
    def of(
        cls, operator: FloatArray, fitted: mne.Info, bad_channels: list[str], inst: Any
    ) -> "Filtered":
        """Check that ``inst`` has the ``fitted`` channels, but for the bad ones."""
        if not isinstance(inst, mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw):
            raise TypeError(f"inst must be Evoked, Epochs or Raw, got {type(inst).__name__}.")
        inst = as_electrodes(inst, fitted, Notes())
        used = [name not in bad_channels for name in fitted.ch_names]
        names = list(np.compress(used, fitted.ch_names).tolist())
        _check_matches(fitted, inst.info, names)
        return cls(inst, operator[..., used], names)

    @cached_property
    def _picks(self) -> list[int]:
        return [self.inst.ch_names.index(name) for name in self.names]

    def _moments(self, data: FloatArray) -> FloatArray:
        check_finite(data, self.names, "inst")
        return self.operator @ data

    def trials(self) -> Iterator[FloatArray]:
        """Yield the moments in each epoch."""
        return (self._moments(trial[self._picks]) for trial in _trials(self.inst))

    def whole(self) -> FloatArray:
        """Return the moments in an average, or in raw data, which are read piece by piece."""
        inst, n_times = self.inst, len(self.inst.times)
        if isinstance(inst, mne.Evoked):
            return self._moments(inst.data[self._picks])
        starts = range(0, n_times, _CHUNK)
        chunks = (inst.get_data(self._picks, t, min(t + _CHUNK, n_times)) for t in starts)
        return np.concatenate([self._moments(chunk) for chunk in chunks], axis=-1)


def apply_operator(
    operator: FloatArray,
    fitted: mne.Info,
    bad_channels: list[str],
    inst: Any,
    space: Space,
    locations: IntArray,
    full: bool = False,
) -> Any:
    """Return an estimate for an average or raw data, and a generator of them for epochs.

    ``operator`` (n_locations, ..., n_channels) maps the ``fitted`` channels to moments.
    """
    moments = Filtered.of(operator, fitted, bad_channels, inst)
    inst, n_rows = moments.inst, len(space.positions) if full else len(operator)
    check_memory(
        16.0 * n_rows * np.prod(operator.shape[1:-1]) * len(inst.times),
        f"An estimate of {n_rows} sources and {len(inst.times)} samples",
        "Crop the data, apply the fit to epochs, or use full=False.",
    )

    def wrap(data: FloatArray) -> Estimate:
        return make_estimate(space, locations, data, inst.times[0], 1 / inst.info["sfreq"], full)

    if isinstance(inst, mne.BaseEpochs):
        return (wrap(trial) for trial in moments.trials())
    return wrap(moments.whole())


def _trials(epochs: mne.BaseEpochs) -> Iterator[FloatArray]:
    """Read one trial at a time. Epochs are their own iterator, which two readers cannot share."""
    if epochs.preload:
        yield from epochs.get_data(copy=False, verbose="error")
    else:
        yield from epochs.copy()


def _check_matches(fitted: mne.Info, info: mne.Info, names: list[str]) -> None:
    """Check that the data are what the operator was made for."""
    check_derivations(info)
    if unusable := [n for n in names if n not in info.ch_names or n in info["bads"]]:
        raise ValueError(
            f"The fit uses channels {listed(unusable)}, which are missing or bad in inst. Mark "
            "them as bad in the fitted data too, and fit again."
        )
    check_helmet(info, fitted, set(fitted.get_channel_types()), Notes())
    known = {proj["desc"] for proj in fitted["projs"]}
    extra = [
        proj["desc"]
        for proj in info["projs"]
        if proj["active"]
        and proj["desc"] not in known
        and proj["kind"] != FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        and set(proj["data"]["col_names"]) & set(names)
    ]
    if extra:
        Notes().warn(
            f"inst has applied projectors that the fitted data lacked ({listed(extra)}), which "
            "biases the time courses. Add them to the fitted data, and fit again."
        )


def to_channels(
    result: Result[Any], filters: FloatArray, fitted: mne.Info, inst: Any, orthogonalize: bool
) -> Any:
    """Return data like ``inst``, through filters (n_sources, n_channels) of the fitted channels."""
    if not isinstance(orthogonalize, bool | np.bool_):
        raise TypeError(f"orthogonalize must be True or False, got {orthogonalize!r}.")
    if not len(filters):
        raise ValueError(
            "The fit has no source, so there is no channel to make. Fit other data, or name the "
            "places with fit_sources(seeds=)."
        )
    signals = Filtered.of(filters, fitted, result.bad_channels, inst)
    table = result.table()
    zones = table["zone"].where(table["kind"] != DEEP, table["name"])
    names = [f"{i} {zone if isinstance(zone, str) else 'source'}" for i, zone in zones.items()]
    new = as_recording(signals, names, orthogonalize)
    if not orthogonalize:
        _warn_of_leakage(filters, fitted, names)
    return new


def as_recording(signals: Filtered, names: list[str], orthogonalize: bool) -> Any:
    """Return filtered signals as named channels, in the class of the data that they come from."""
    inst = signals.inst
    if isinstance(inst, mne.BaseEpochs):
        inst = inst if inst.preload else inst.copy().drop_bad(verbose="error")
        if not len(inst):
            raise ValueError("The epochs hold no trial. Check their events and drop_log.")
    data = np.array(list(signals.trials())) if isinstance(inst, mne.BaseEpochs) else signals.whole()
    with mne.use_log_level("error"):
        new = _like(inst, data, names)
        if not orthogonalize:
            return new
        good = (
            new.get_data(reject_by_annotation="omit") if isinstance(new, mne.io.BaseRaw) else data
        )
        turn = orthogonalizer(np.hstack(list(good)) if good.ndim == 3 else good)
        return _like(inst, turn @ data, names)


def orthogonalizer(signals: FloatArray) -> FloatArray:
    """Return the matrix that gives the closest uncorrelated signals (n_signals, n_samples).

    This is the symmetric orthogonalisation of Colclough et al. (2015), on the covariance.
    """
    signals = signals - signals.mean(1, keepdims=True) if signals.size else signals
    cov = signals @ signals.T
    sizes = np.sqrt(cov.diagonal())
    if not sizes.all() or np.linalg.eigvalsh(cov / np.outer(sizes, sizes))[0] < 1e-10:
        raise ValueError(
            f"The {len(cov)} sources' signals are not linearly independent in these data, so they "
            "cannot be made orthogonal. Use longer data, or a fit with fewer sources."
        )
    root = np.linalg.cholesky(cov)
    for _ in range(200):
        left, _, right = np.linalg.svd(sizes[:, None] * root)
        sizes, before = np.einsum("ij,ij->i", root, left @ right), sizes
        if np.allclose(sizes, before, rtol=1e-10, atol=0):
            break
    return sizes[:, None] * (left @ right) @ np.linalg.inv(root)


def _warn_of_leakage(filters: FloatArray, fitted: mne.Info, names: list[str]) -> None:
    types, weights = np.array(fitted.get_channel_types()), filters.copy()
    for kind in np.unique(types):  # Each type of sensor counts alike.
        weights[:, types == kind] /= np.linalg.norm(weights[:, types == kind]) or 1
    weights /= np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300
    leakage = np.abs(np.triu(weights @ weights.T, 1))
    if leakage.max() > _MOST_LEAKAGE:
        a, b = np.unravel_index(leakage.argmax(), leakage.shape)
        Notes().warn(
            f"Independent sensor noise alone correlates {names[a]!r} and {names[b]!r} by "
            f"{leakage.max():.2f} at zero lag. For connectivity, pass orthogonalize=True or use a "
            "measure that ignores zero lag."
        )


def _like(inst: Any, data: FloatArray, names: list[str]) -> Any:
    """Return new channels with the times, events and annotations of a recording."""
    # MNE's tools skip "misc" and "dipole" channels unless these are picked.
    info = mne.create_info(names, inst.info["sfreq"], "seeg")
    kept = ("highpass", "lowpass", "line_freq", "meas_date", "subject_info")
    info = mne.Info({**info, **{key: inst.info[key] for key in kept}})
    for channel in info["chs"]:
        channel["unit"] = FIFF.FIFF_UNIT_AM
    if isinstance(inst, mne.io.BaseRaw):
        marks = inst.annotations.copy()
        onsets = marks.onset - inst.first_time * (marks.orig_time is None)
        marks = mne.Annotations(
            onsets, marks.duration, marks.description, marks.orig_time, extras=marks.extras
        )
        return mne.io.RawArray(data, info, inst.first_samp).set_annotations(marks)
    if isinstance(inst, mne.Evoked):
        new = mne.EvokedArray(data, info, inst.tmin, inst.comment, kind=inst.kind)
        new.nave = inst.nave
    else:
        history = dict(metadata=inst.metadata, selection=inst.selection, drop_log=inst.drop_log)
        new = mne.EpochsArray(
            data, info, inst.events, inst.tmin, inst.event_id, on_missing="ignore", **history
        )
    new.baseline = inst.baseline
    return new.shift_time(inst.tmin, relative=False)
