"""Which channels enter a fit, whether they can be modelled, and whether they lie on the head."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.spatial import ConvexHull

from .._head.channel_names import find_chains, refuse_csd
from .._solvers.types import FloatArray
from .._utils.notes import Notes, listed

# A dipole has six unknowns.
MIN_RANK = 6
USABLE = ("eeg", "mag", "grad", "seeg", "ecog", "dbs")
# About a thousand times the largest brain signal, and a hundredth of the smallest in wrong units.
_TOO_LARGE = {"eeg": (0.02, "V", "µV"), "mag": (1e-7, "T", "fT"), "grad": (1e-5, "T/m", "fT/cm")}

# The brain's six poles in head coordinates, and the most that one may move. All in metres.
_POLES = np.array([0, 0, 0.04]) + 0.07 * np.vstack([np.eye(3), -np.eye(3)])
_MOST_MOVED = 0.01
# Over the crown, scalp and skull put an electrode 10 to 30 mm from the white matter.
_FARTHEST = 0.035
_HULL_POINTS = 2000


def check_recording(inst: Any) -> None:
    """Refuse what is not an average or a set of trials of modellable signals."""
    if not isinstance(inst, mne.Evoked | mne.BaseEpochs):
        hint = "The order of arguments is evoked, forward, noise_cov."
        if isinstance(inst, mne.io.BaseRaw):
            hint = "Cut it into epochs first, with mne.Epochs."
        elif isinstance(inst, list | tuple):
            hint = "Give a list of conditions to mne_sparse.fit_sources."
        raise TypeError(
            f"evoked must be mne.Evoked or mne.Epochs, got {type(inst).__name__}. {hint}"
        )
    if getattr(inst, "kind", None) == "standard_error":
        raise ValueError("evoked holds a standard error, which has no sources. Pass the average.")
    refuse_csd(inst.info)


def check_derivations(info: mne.Info) -> None:
    """Refuse bipolar and current-source-density channels, which a forward does not model."""
    refuse_csd(info)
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
        {n: t for n, t in zip(i.ch_names, i.get_channel_types(), strict=True) if t in USABLE}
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


def head_movement(one: mne.Info, other: mne.Info) -> float:
    """Return how far a shift or a turn in the helmet moves the brain, or 0 if it is negligible."""
    heads = [info.get("dev_head_t") for info in (one, other)]
    if None in heads:
        return 0.0
    change = heads[0]["trans"] @ np.linalg.inv(heads[1]["trans"])
    moved = np.linalg.norm(mne.transforms.apply_trans(change, _POLES) - _POLES, axis=1).max()
    return float(moved) if moved > _MOST_MOVED else 0.0


def check_helmet(info: mne.Info, modelled: mne.Info, types: set[str], notes: Notes) -> None:
    """Check that MEG data have the compensation and the head position that are modelled."""
    if not {"mag", "grad"} & types:
        return
    own, grade = (i.compensation_grade or 0 for i in (info, modelled))
    if own != grade:
        raise ValueError(
            f"The data have CTF compensation grade {own} but forward has {grade}. "
            f"Call raw.apply_gradient_compensation({grade}) before averaging, or recompute forward "
            "from the data's info. A covariance must have the same grade."
        )
    if moved := head_movement(info, modelled):
        notes.warn(
            f"The head position of the data is up to {1e3 * moved:.0f} mm from that of the head "
            "model, by a shift or a turn, which changes the sources' places and sizes. Fit with a "
            "forward from these data's info, or bring the runs to one position with "
            "mne.preprocessing.maxwell_filter."
        )


def check_electrodes(forward: mne.Forward, names: list[str]) -> None:
    """Refuse a forward whose electrodes are not on its head."""
    sources = np.array(forward["source_rr"].T, order="C")
    centre = sources.mean(1)
    reach = max(0.25, 3 * np.abs(sources - centre[:, None]).max())
    places = {ch["ch_name"]: ch["loc"][:3] for ch in forward["info"]["chs"]}
    points = np.reshape([places[name] for name in names], (-1, 3))
    is_placed = points.any(1) & (np.linalg.norm(points - centre, axis=1) < reach)
    if misplaced := np.compress(~is_placed, names).tolist():
        raise ValueError(
            f"In forward, electrodes {listed(misplaced)} have no position or lie far from the "
            "scalp. Set a montage in metres with evoked.set_montage, and recompute forward."
        )
    src = forward["src"]
    cortex = [part["rr"] for part in src if part["type"] == "surf"]
    brain = np.vstack(cortex or [forward["source_rr"]])
    if not (len(points) and src[0].get("subject_his_id") and len(brain) > 4):
        return
    planes = ConvexHull(brain[:: -(-len(brain) // _HULL_POINTS)], qhull_options="QJ").equations
    heights = (points @ planes[:, :3].T + planes[:, 3]).max(axis=1)
    crown = np.median(heights[points[:, 2] >= np.quantile(points[:, 2], 0.75)])
    # A grid may leave out the top of the brain. It is judged as whole only if there was no trans.
    is_whole = len(cortex) == 2 or np.allclose(forward["mri_head_t"]["trans"], np.eye(4))
    if (is_whole and crown > _FARTHEST) or np.quantile(heights, 0.1) < 0:
        raise ValueError(
            f"The electrodes of forward are not on its subject's scalp: those on top lie "
            f"{1e3 * crown:.0f} mm from the brain, and {np.sum(heights < 0)} lie inside it. The "
            "coregistration is missing or another's. Make a trans with mne.coreg.Coregistration "
            "or mne coreg, and recompute forward."
        )
