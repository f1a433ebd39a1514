"""Where on the template head each channel's electrode goes."""

from collections import Counter
from dataclasses import dataclass, field

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._solvers.types import FloatArray
from .._utils.notes import Note, listed
from .caps import (
    Positions,
    bank_cap,
    caps_with_names,
    child_circumference,
    matching_cap,
    on_scalp,
    stack,
    standard_cap,
    template_sites,
)
from .channel_names import MAX_STRAYS, Names, read_names, refuse_csd
from .geometry import fit_similarity, fit_sphere, guess_unit
from .registration import MIN_POSITIONS, is_spherical, register, register_standard_cap

_MAX_SCALP_DISTANCE = 0.03  # metres, after the cap is fitted to the template
_MAX_SITE_DISTANCE = 0.05
_ENOUGH_ELECTRODES = 16


@dataclass
class Placement:
    """Electrode positions on the template, in MRI metres, and notes on how they were found."""

    positions: Positions = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    def add(self, text: str) -> None:
        self.notes.append(Note(text))

    def warn(self, text: str) -> None:
        self.notes.append(Note(text, is_warning=True))

    def leave_out(self, channels: list[str], reason: str, warn: bool = True) -> None:
        if channels:
            text = f"Left out, as {reason}: {', '.join(channels)}."
            self.notes.append(Note(text, warn, tuple(channels)))


def place_electrodes(info: mne.Info) -> Placement:
    """Place the EEG channels of a recording. Bad channels have no say and raise no error."""
    placement = Placement()
    channels, names = _scalp_channels(info, placement)
    good = [name for name in channels if name not in info["bads"]]
    given = _given_positions(channels, good)
    trusted = {name: given[name] for name in good if name in given}
    sites = {name: site for name, site in names.sites.items() if name in channels}
    _refuse_repeated_sites({name: sites[name] for name in good if name in sites})

    if len(trusted) >= MIN_POSITIONS:
        _place_by_position(placement, given, trusted, sites, measured_fiducials(info))
    by_name = {name: site for name, site in sites.items() if name not in placement.positions}
    _place_by_name(placement, by_name)

    missing = [name for name in good if name not in placement.positions]
    n_placed = len(good) - len(missing)
    if len(missing) > n_placed and (n_placed < _ENOUGH_ELECTRODES or names.numbered):
        raise ValueError(_explain_missing(missing, len(good), names))
    placement.leave_out(missing, "they have no position and no 10-05 name")
    placement.positions = {n: placement.positions[n] for n in channels if n in placement.positions}
    return placement


def _scalp_channels(info: mne.Info, placement: Placement) -> tuple[dict[str, dict], Names]:
    """Return the channels that are scalp electrodes against a common reference."""
    types = info.get_channel_types()
    eeg = {ch["ch_name"]: ch for ch, kind in zip(info["chs"], types, strict=True) if kind == "eeg"}
    refuse_csd(info)
    if {"mag", "grad"} & set(types):
        placement.warn(
            "The MEG channels were left out: the template takes EEG or MEG, not both. To use them, "
            "pick the MEG alone, or give a forward of your own."
        )

    names = read_names(list(eeg))
    placement.leave_out(names.not_eeg, "their names are not EEG", warn=False)
    eeg = {name: ch for name, ch in eeg.items() if name not in names.not_eeg}
    good = [name for name in eeg if name not in info["bads"]]
    if not good:
        raise ValueError(
            "The data have no good EEG channel and no MEG, so the template has no sensor. Check "
            "info['bads'], and mark the electrodes as 'eeg' with set_channel_types."
        )
    bipolar = [
        name
        for name, ch in eeg.items()
        if name in names.bipolar or ch["coil_type"] == FIFF.FIFFV_COIL_EEG_BIPOLAR
    ]
    if names.laplacian:
        raise ValueError(
            f"The channel names state a Laplacian derivation ({listed(good, 3)}), which no head "
            "model predicts. Export the recording in a referential or a bipolar montage."
        )
    others = [name for name in names.other_reference if name in good]
    n_referential = sum(name in names.sites and name not in bipolar for name in good)
    n_bipolar = sum(name in bipolar for name in good)
    if n_bipolar > max(n_referential, MAX_STRAYS) or 2 * n_bipolar >= len(good):
        raise ValueError(
            f"The channels have different references ({listed(bipolar)}). They can be fitted as "
            "bipolar only if all are named after two 10-05 sites, as Fp1-F7 is. Name them so, or "
            "export the recording with one reference."
        )
    if len(others) > MAX_STRAYS:
        raise ValueError(
            f"The channel names state different references ({', '.join(names.references)}), which "
            "cannot be modelled. Export the recording with one reference, or rename the channels "
            "if they have one."
        )
    placement.leave_out(bipolar, "they are bipolar")
    placement.leave_out(others, "they state another reference than the rest")
    return {name: ch for name, ch in eeg.items() if name not in bipolar + others}, names


def _given_positions(channels: dict[str, dict], good: list[str]) -> Positions:
    """Return the positions but for placeholders: NaN, the origin, or one that several share."""
    given = {name: np.array(ch["loc"][:3], float) for name, ch in channels.items()}
    count = Counter(tuple(given[name]) for name in good)
    return {
        name: xyz
        for name, xyz in given.items()
        if np.isfinite(xyz).all() and xyz.any() and count[tuple(xyz)] < 2
    }


def _refuse_repeated_sites(sites: dict[str, str]) -> None:
    first: dict[str, str] = {}
    for name, site in sites.items():
        if first.setdefault(site, name) != name:
            raise ValueError(
                f"Channels {first[site]!r} and {name!r} both name the site {site}. Drop one of "
                "them, or mark it as bad."
            )


def measured_fiducials(info: mne.Info) -> FloatArray | None:
    """Return the left ear, nasion and right ear if they were measured."""
    found = {
        p["ident"]: p["r"] for p in info["dig"] or [] if p["kind"] == FIFF.FIFFV_POINT_CARDINAL
    }
    order = (FIFF.FIFFV_POINT_LPA, FIFF.FIFFV_POINT_NASION, FIFF.FIFFV_POINT_RPA)
    points = np.array([found.get(ident, np.full(3, np.nan)) for ident in order], float)
    radii = np.linalg.norm(points, axis=1)
    # Where a file has none, MNE's readers make them up, all at one distance from the origin.
    return points if np.isfinite(radii).all() and np.ptp(radii) > 1e-4 * radii.max() else None


def _place_by_name(placement: Placement, sites: dict[str, str]) -> None:
    if not sites:
        return
    placement.positions |= {name: template_sites()[site] for name, site in sites.items()}
    placement.add(
        f"{len(sites)} electrodes were placed at the template's 10-05 sites by their names."
    )
    if renamed := [f"{name} as {site}" for name, site in sites.items() if name != site]:
        placement.add(f"Channel names were read as follows: {', '.join(renamed)}.")


def _place_by_position(
    placement: Placement,
    given: Positions,
    trusted: Positions,
    sites: dict[str, str],
    fiducials: FloatArray | None,
) -> None:
    """Fit the given positions to the scalp, but for idealised ones that have a site's name."""
    points = stack(trusted, list(trusted))
    by_site = {sites[name]: xyz for name, xyz in trusted.items() if name in sites}
    if circumference := child_circumference(points):
        placement.warn(
            f"The cap is {100 * circumference:.0f} cm round, the size of an infant's head, but the "
            "template is an adult's: positions, zones and moments will be wrong. Give a forward "
            "made on a head of that age, such as one from mne.datasets.fetch_infant_template."
        )
    cap = matching_cap(trusted)
    if cap and (banks := bank_cap(list(given))):
        placement.warn(
            f"The positions are those of {cap}, but the channels are labelled as the sockets of a "
            f"{banks[0]} cap, which lie elsewhere. If that was the cap, the sources are wrong: "
            f"rename the channels to its sites, or give --montage {banks[0]}."
        )
    if cap or is_spherical(points) or (len(by_site) >= MIN_POSITIONS and matching_cap(by_site)):
        given = {name: xyz for name, xyz in given.items() if name not in sites}
        if not given:
            return

    if cap:
        affine, guide = register_standard_cap(cap)
        own = stack(standard_cap(cap)[0], list(trusted))
        affine = affine @ fit_similarity(points, own)
    else:
        affine, guide = register(trusted, fiducials, sites)
    moved = apply_trans(affine, stack(given, list(given)))
    placed = on_scalp(moved)
    distances = dict(zip(given, np.linalg.norm(placed - moved, axis=1), strict=True))
    far = [name for name in given if distances[name] > _MAX_SCALP_DISTANCE]
    if far_and_good := [f"{n} ({1e3 * distances[n]:.0f} mm)" for n in far if n in trusted]:
        raise ValueError(
            f"Electrodes lie far from the scalp: {listed(far_and_good)}. Correct their positions "
            "with set_montage, or mark them as bad."
        )
    placement.positions |= {n: xyz for n, xyz in zip(given, placed, strict=True) if n not in far}

    unit = guess_unit(fit_sphere(points)[1])[0]
    placement.add(
        f"{len(placement.positions)} electrode positions (in {unit}) were fitted to the template "
        f"by {guide} and the shape of the scalp, then moved onto it by a median "
        f"{1e3 * np.median(list(distances.values())):.1f} mm."
    )
    strays = [
        name
        for name, xyz in placement.positions.items()
        if name in trusted
        and name in sites
        and np.linalg.norm(xyz - template_sites()[sites[name]]) > _MAX_SITE_DISTANCE
    ]
    if strays:
        placement.warn(
            f"The positions of {', '.join(strays)} were used, but they lie over "
            f"{1e3 * _MAX_SITE_DISTANCE:.0f} mm from the sites of those names. Check the montage."
        )


def _explain_missing(missing: list[str], n_channels: int, names: Names) -> str:
    caps = caps_with_names(missing, share=0.8)
    example = f" These names occur in MNE's {', '.join(map(repr, caps[:3]))}." if caps else ""
    if banks := bank_cap(missing):
        example = f" BioSemi labels the sockets of its {banks[0]} cap so: --montage {banks[0]}."
    reason = "their names are not 10-05 sites"
    if names.numbered:
        reason = "the cap numbers its electrodes"
    elif 2 * len(set(missing) & set(names.shafts)) > len(missing):
        reason = (
            "their names count contacts as those of depth electrodes (sEEG) do, which the "
            "template's scalp cannot model"
        )
    return (
        f"{len(missing)} of {n_channels} EEG channels have no position, and {reason} "
        f"({listed(missing)}). Give the cap's positions with set_montage, or with --montage on "
        f"the command line.{example}"
    )
