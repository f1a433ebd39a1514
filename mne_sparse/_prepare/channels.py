"""Which channels enter a fit, and whether they can be modelled."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from .._head.bipolar import find_chains
from .._solvers.types import FloatArray
from .._utils.notes import Notes, listed
from .placement import check_electrodes, check_helmet

# A dipole has six unknowns.
MIN_RANK = 6
_USABLE = ("eeg", "mag", "grad", "seeg", "ecog", "dbs")
# About a thousand times the largest brain signal, and a hundredth of the smallest in wrong units.
_TOO_LARGE = {"eeg": (0.02, "V", "µV"), "mag": (1e-7, "T", "fT"), "grad": (1e-5, "T/m", "fT/cm")}


def check_recording(inst: Any, name: str = "evoked") -> None:
    """Refuse what is not an average or a set of trials of modellable signals."""
    if not isinstance(inst, mne.Evoked | mne.BaseEpochs):
        hint = "The order of arguments is evoked, forward, noise_cov."
        if isinstance(inst, mne.io.BaseRaw):
            hint = "Cut it into epochs first, with mne.Epochs."
        elif isinstance(inst, list | tuple):
            hint = "Give a list of conditions to mne_sparse.fit_sources."
        raise TypeError(
            f"{name} must be mne.Evoked or mne.Epochs, got {type(inst).__name__}. {hint}"
        )
    if getattr(inst, "kind", None) == "standard_error":
        raise ValueError(f"{name} holds a standard error, which has no sources. Pass the average.")
    _refuse_csd(inst.info)


def _refuse_csd(info: mne.Info) -> None:
    good = [ch for ch in info["chs"] if ch["ch_name"] not in info["bads"]]
    if any(ch["coil_type"] == FIFF.FIFFV_COIL_EEG_CSD for ch in good):
        raise ValueError(
            "The data are current source density (CSD), but a forward models potentials. Pass "
            "the data from before compute_current_source_density."
        )


def check_derivations(info: mne.Info) -> None:
    """Refuse bipolar and current-source-density channels, which a forward does not model."""
    _refuse_csd(info)
    good = [ch for ch in info["chs"] if ch["ch_name"] not in info["bads"]]
    if find_chains(info):
        raise ValueError(
            "The channels are bipolar, and this function needs the electrodes' own signals. Pass "
            "referential EEG, from before the differences were taken."
        )
    bipolar = [
        ch["ch_name"]
        for ch in good
        if ch["kind"] == FIFF.FIFFV_EEG_CH and ch["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
    ]
    if bipolar:
        raise ValueError(
            f"Channels {listed(bipolar)} are bipolar. They can be fitted only if all EEG channels "
            "are, each named after two 10-05 sites as Fp1-F7 is. Name them so, pass referential "
            "EEG (from before set_bipolar_reference), or drop these channels."
        )


def check_covariance(noise_cov: Any) -> None:
    """Refuse a covariance of the wrong type."""
    order = "The order of arguments is evoked, forward, noise_cov."
    if noise_cov is not None and not isinstance(noise_cov, mne.Covariance):
        raise TypeError(
            f"noise_cov must be mne.Covariance or None, got {type(noise_cov).__name__}. {order} "
            "Make one with mne.compute_covariance."
        )


def common_channels(
    infos: Sequence[mne.Info], forward: mne.Forward, noise_cov: mne.Covariance | None, notes: Notes
) -> dict[str, str]:
    """Return the type of each channel that is present and good everywhere, in the data's order."""
    for info in infos:
        check_derivations(info)
    bads = {name for info in infos for name in info["bads"]} | set(forward["info"]["bads"])
    holders = {"forward": set(forward["sol"]["row_names"])}
    if noise_cov is not None:
        bads |= set(noise_cov["bads"])
        holders["noise_cov"] = set(noise_cov.ch_names)
    typed = [
        {n: t for n, t in zip(i.ch_names, i.get_channel_types(), strict=True) if t in _USABLE}
        for i in infos
    ]
    holders["some conditions"] = set.intersection(*map(set, typed))
    recorded = {name: kind for types in typed for name, kind in types.items()}
    if not recorded:
        raise ValueError(
            "evoked has no EEG or MEG channels. Set their types with evoked.set_channel_types."
        )
    for holder, names in holders.items():
        if not names & set(recorded):
            raise ValueError(
                f"evoked and {holder} have no channels in common: evoked has "
                f"{listed(recorded, 3)}; {holder} has {listed(sorted(names), 3)}. Rename them "
                "with evoked.rename_channels, or recompute it from evoked.info."
            )
    if marked := [name for name in recorded if name in bads]:
        notes.add(f"Left out {len(marked)} channel(s) marked as bad: {listed(marked)}.")
    kept = {name: kind for name, kind in recorded.items() if name not in bads}
    for holder, names in holders.items():
        if missing := [name for name in kept if name not in names and not notes.left_out(name)]:
            notes.warn(
                f"Left out {len(missing)} channel(s) missing from {holder}: {listed(missing)}. "
                "Add them there to use them, or drop them from evoked."
            )
        kept = {name: kind for name, kind in kept.items() if name in names}
    if len(kept) < MIN_RANK:
        raise ValueError(
            f"Too few channels: {len(kept)} are good and in all inputs, and locating a dipole "
            f"takes at least {MIN_RANK} independent ones. Check the names and the lists of bads."
        )
    for info in infos:
        check_helmet(info, forward["info"], set(kept.values()), notes)
    check_electrodes(forward, [name for name, kind in kept.items() if kind == "eeg"])
    return kept


def check_finite(values: FloatArray, names: Sequence[str], what: str) -> None:
    """Refuse NaN and infinity; ``values`` has one row per channel."""
    finite = np.isfinite(values).reshape(len(names), -1).all(1)
    if not finite.all():
        raise ValueError(
            f"{what} holds NaN or infinity in {listed(np.array(names)[~finite])}. Mark these "
            "channels as bad in info['bads'], or repair the values."
        )


def check_units(data: FloatArray, types: Sequence[str], notes: Notes) -> None:
    """Warn of amplitudes that no brain makes."""
    for kind, (limit, unit, likely) in _TOO_LARGE.items():
        peaks = np.abs(data[np.array(types) == kind]).max(1, initial=0)
        if len(peaks) and (peak := np.median(peaks)) > limit:
            notes.warn(
                f"The {kind} amplitudes reach {peak:.3g} {unit}, which suggests {likely} passed "
                f"as {unit}. Convert the data to {unit}; otherwise the moments are meaningless."
            )
