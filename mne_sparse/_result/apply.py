"""Source time courses of other data, with a fit's positions and orientations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._head.bipolar import as_electrodes
from .._head.estimates import Estimate, make_estimate
from .._head.space import Space
from .._prepare.channels import check_derivations, check_finite
from .._prepare.placement import check_helmet
from .._solvers.types import FloatArray, IntArray
from .._utils.memory import check_memory
from .._utils.notes import Notes, listed

_CHUNK = 20_000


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
