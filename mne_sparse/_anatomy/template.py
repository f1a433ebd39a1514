"""An EEG forward model on fsaverage, for recordings without an MRI."""

import hashlib
import json
import logging
from copy import deepcopy
from dataclasses import astuple
from functools import lru_cache
from numbers import Real
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from mne.utils import logger

from .._problem.notes import Note, Notes
from .._solvers.types import FloatArray
from . import fsaverage
from .bipolar import find_chains
from .cache import cached_folder
from .caps import on_scalp, stack
from .electrodes import place_electrodes
from .geometry import project_on_mesh
from .subject import stamp, subject_folder, template_subjects_dir

_SURFACE_SPACINGS = ("ico3", "ico4", "ico5")
_MARK = "mne_sparse template: "


def get_template_subjects_dir() -> Path:
    """Return the FreeSurfer subjects folder of the offline template.

    It holds one subject, ``"fsaverage"``, with the cortex at 10,242 vertices a hemisphere, the
    bundled atlases, the skull and scalp, and an MRI. It is written to the cache on first use;
    nothing is downloaded, and an fsaverage of your own is not touched.

    Returns
    -------
    subjects_dir : pathlib.Path
        For ``stc.plot``, :func:`mne.compute_source_morph` and other MNE functions.

    See Also
    --------
    make_template_forward

    Examples
    --------
    >>> import mne_sparse
    >>> (mne_sparse.get_template_subjects_dir() / "fsaverage" / "surf" / "lh.white").exists()
    True
    """
    return template_subjects_dir()


def make_template_forward(
    info: mne.Info,
    *,
    spacing: str | float = "ico4",
    subjects_dir: str | Path | None = None,
    verbose: bool | str | int | None = None,
) -> mne.Forward:
    """Make an EEG forward model on the fsaverage template, with no download.

    Electrodes are placed by their measured positions, in any unit, or else by their 10-05 names.
    Channels that are not EEG or cannot be placed are left out and logged. The first call builds
    the head model; later calls read it from the cache. See :ref:`template` for the rules.

    Parameters
    ----------
    info : mne.Info
        The recording's measurement info. It is not modified.
    spacing : "ico3" | "ico4" | "ico5" | float
        1,284, 5,124 or 20,484 sources on the cortex; or the step of a volume grid, from 3 to
        30 mm.
    subjects_dir : path-like | None
        A folder with your own ``fsaverage`` and its three-layer BEM solution, as
        :func:`mne.datasets.fetch_fsaverage` leaves it, to use in place of the offline template.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    forward : mne.Forward
        Free orientation, in V/(A·m), with the channel names of ``info``; for bipolar channels,
        with their electrodes. Its head frame is the template's.

    See Also
    --------
    get_template_subjects_dir

    Examples
    --------
    >>> import mne, mne_sparse
    >>> info = mne.create_info(["EEG FP1-REF", "EEG T3-REF", "EEG CZ-REF", "ECG"], 250, "eeg")
    >>> mne_sparse.make_template_forward(info, verbose=False).ch_names
    ['EEG FP1-REF', 'EEG T3-REF', 'EEG CZ-REF']
    """
    if not isinstance(info, mne.Info):
        raise TypeError(
            f"info must be an mne.Info, such as evoked.info, got {type(info).__name__}."
        )
    spacing = _check_spacing(spacing)
    with mne.use_log_level(verbose):
        own_bem = _own_bem(subjects_dir)
        chains = find_chains(info)
        placement = place_electrodes(chains.info if chains else info)
        notes = Notes(quiet=verbose is not None and logger.level > logging.WARNING)
        notes.tell(*placement.notes)

        names = list(placement.positions)
        points = stack(placement.positions, names)
        if own_bem is None and spacing in _SURFACE_SPACINGS[:2]:
            # A BEM's scalp potential is linear within each triangle, so the lead field of the
            # scalp's vertices gives that of every cap.
            vertices, triangles = fsaverage.scalp_mesh()
            folder = _lead_field_folder(vertices, spacing, None)
            weights = project_on_mesh(points, vertices, triangles)
            rows = np.unique(weights.indices)
            gain = weights[:, rows] @ np.load(folder / "gain.npy", mmap_mode="r")[rows]
        else:
            distinct, rows = np.unique(on_scalp(points).round(6), axis=0, return_inverse=True)
            folder = _lead_field_folder(distinct, spacing, own_bem)
            gain = np.load(folder / "gain.npy")[rows.ravel()].astype(float)
    return _with_channels(
        _read_sources(folder), _electrode_info(names, points), gain, placement.notes
    )


def is_template_forward(forward: mne.Forward) -> bool:
    """Tell whether a forward, or the one it was copied or saved from, is the template's."""
    return str(forward["info"].get("mri_file")).startswith(_MARK)


def template_notes(forward: mne.Forward) -> list[Note]:
    """Return the notes on how a template forward's electrodes were placed; none for others."""
    if not is_template_forward(forward):
        return []
    stored = json.loads(forward["info"]["mri_file"].removeprefix(_MARK))
    # The first release stored the sentences alone.
    return [Note(n) if isinstance(n, str) else Note(n[0], n[1], tuple(n[2])) for n in stored]


def _check_spacing(spacing: object) -> str | float:
    if isinstance(spacing, str) and spacing in _SURFACE_SPACINGS:
        return spacing
    if isinstance(spacing, Real) and 3 <= float(spacing) <= 30:
        return float(spacing)
    raise ValueError(
        f"spacing must be one of {_SURFACE_SPACINGS}, or the step of a volume grid between 3 and "
        f"30 mm, got {spacing!r}."
    )


def _own_bem(subjects_dir: str | Path | None) -> Path | None:
    """Return the finest three-layer BEM solution of the user's fsaverage."""
    if subjects_dir is None:
        return None
    folder = subject_folder("fsaverage", subjects_dir)
    solutions = sorted(folder.glob("bem/*-*-*-*-bem-sol.fif")) if folder else []
    if solutions:
        return max(solutions, key=lambda path: path.stat().st_size)
    if folder and folder.samefile(template_subjects_dir() / "fsaverage"):
        return None
    raise FileNotFoundError(
        f"{subjects_dir} has no fsaverage/bem/fsaverage-5120-5120-5120-bem-sol.fif or other "
        "three-layer BEM solution. Leave subjects_dir out to use the offline template, or get "
        "the files with mne.datasets.fetch_fsaverage."
    )


def _lead_field_folder(points: FloatArray, spacing: str | float, own_bem: Path | None) -> Path:
    """Return the cached folder with the lead field at some scalp points, and its sources."""

    def build(folder: Path) -> None:
        logger.info("Computing the template's lead field for the cache. This is done once.")
        with mne.use_log_level("warning"):
            forward = _compute_forward(points, spacing, own_bem)
            np.save(folder / "gain.npy", forward["sol"]["data"].astype(np.float32))
            forward = forward.pick_channels(forward.ch_names[:1])
            mne.write_forward_solution(folder / "sources-fwd.fif", forward)

    key = hashlib.sha256(np.round(1e6 * points).astype("<i4").tobytes())
    if own_bem:
        key.update(repr((own_bem, stamp(own_bem))).encode())
    return cached_folder(f"forward-{spacing}-{key.hexdigest()[:16]}", build)


def _compute_forward(points: FloatArray, spacing: str | float, own_bem: Path | None) -> mne.Forward:
    subjects_dir = own_bem.parents[2] if own_bem else template_subjects_dir()
    bem = mne.read_bem_solution(own_bem or cached_folder("bem", _write_bem) / "bem-sol.fif")
    if isinstance(spacing, str):
        src = mne.setup_source_space(
            "fsaverage", spacing, subjects_dir=subjects_dir, add_dist=False
        )
    else:
        src = mne.setup_volume_source_space(
            "fsaverage", spacing, bem=bem, subjects_dir=subjects_dir, add_interpolator=False
        )
    info = _electrode_info([str(index) for index in range(len(points))], points)
    return mne.make_forward_solution(info, "fsaverage", src, bem, meg=False)


def _write_bem(folder: Path) -> None:
    model = mne.make_bem_model("fsaverage", ico=None, subjects_dir=template_subjects_dir())
    mne.write_bem_solution(folder / "bem-sol.fif", mne.make_bem_solution(model))


@lru_cache(maxsize=2)
def _read_sources(folder: Path) -> mne.Forward:
    return mne.read_forward_solution(folder / "sources-fwd.fif", verbose=False)


def _electrode_info(names: list[str], points: FloatArray) -> mne.Info:
    """Describe electrodes, given in the template's MRI frame, in its head frame."""
    info = mne.create_info(names, 1000.0, "eeg", verbose=False)
    in_head = apply_trans(np.linalg.inv(fsaverage.head_to_mri()), points)
    for channel, position in zip(info["chs"], in_head, strict=True):
        channel["loc"][:] = np.concatenate([position, np.zeros(9)])
    return info


def _with_channels(
    sources: mne.Forward, info: mne.Info, gain: FloatArray, notes: list[Note]
) -> mne.Forward:
    """Return a copy of a forward with other channels, marked as the template's."""
    forward = deepcopy(sources)
    channels = {key: info[key] for key in ("chs", "ch_names", "nchan")}
    # The name of the MRI file is free text that MNE keeps through every copy, pick and save.
    forward["info"] = mne.Info(
        dict(forward["info"], **channels, mri_file=_MARK + json.dumps([*map(astuple, notes)]))
    )
    forward["sol"].update(data=gain, nrow=len(gain), row_names=list(info["ch_names"]))
    forward.update(nchan=len(gain), _orig_sol=gain.copy())  # MNE converts and saves _orig_sol
    return forward
