"""An EEG or MEG forward model on fsaverage, for recordings without an MRI."""

import hashlib
import json
import tempfile
from copy import deepcopy
from dataclasses import astuple
from functools import lru_cache
from numbers import Real
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans
from mne.utils import logger

from .._solvers.types import FloatArray
from .._utils.files import cached_folder
from .._utils.notes import Note, Notes
from . import fsaverage
from .caps import ENOUGH_FOR_A_SHAPE, on_scalp, stack
from .channel_names import find_chains
from .electrodes import measured_fiducials, place_electrodes
from .fsaverage import (
    load_correction,
    stamp,
    subject_folder,
    template_cortex_dir,
    template_subjects_dir,
)
from .geometry import project_on_mesh

_SURFACE_SPACINGS = ("ico3", "ico4", "ico5")
_MARK = "mne_sparse template: "
CORRECTED = "The template's lead field was corrected to the mean of segmented real heads."

#: A dipole's error along one axis in metres, shared and its own: in MNE's sample subject alone.
MEG_DISPLACEMENT = (0.008, 0.007)
_SCALP_POINTS = (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG, FIFF.FIFFV_POINT_HPI)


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
    """Make an EEG or MEG forward model on the fsaverage template, with no download.

    The EEG lead field is that of MNE's boundary element model, corrected to the mean of real heads.
    Electrodes are placed by their measured positions, in any unit, or else by their 10-05 names.
    Channels that are not EEG or cannot be placed are left out and logged. The first call builds
    the head model; later calls read it from the cache. For a recording with MEG and no EEG, the
    template is scaled to the digitised head. See :ref:`template` for the rules.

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
        That lead field is not corrected.
    verbose : bool | str | int | None
        MNE's logging level for this call.

    Returns
    -------
    forward : mne.Forward
        Free orientation, in the sensors' units per A·m, with the channel names of ``info``; for
        bipolar channels, with their electrodes. Its head frame is the template's.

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
        if is_meg_only(info):
            return _meg_forward(info, _sources(spacing, own_bem))
        chains = find_chains(info)
        placement = place_electrodes(chains.info if chains else info)
        notes = Notes(quiet=Notes.for_call(verbose).quiet)
        notes.tell(*placement.notes)
        if own_bem is None:
            placement.add(CORRECTED)

        names = list(placement.positions)
        points = stack(placement.positions, names)
        sources = _sources(spacing, own_bem)
        vertices, triangles = fsaverage.scalp_mesh()
        if own_bem is None and spacing in _SURFACE_SPACINGS[:2]:
            # A BEM's scalp potential is linear within each triangle, so the lead field of the
            # scalp's vertices gives that of every cap.
            weights = project_on_mesh(points, vertices, triangles)
            scalp = _cached_gain(vertices, sources, spacing, None)
            corners = zip(weights.data.reshape(-1, 3), weights.indices.reshape(-1, 3), strict=True)
            gain = np.empty((len(points), scalp.shape[1]))
            for row, (shares, rows) in zip(gain, corners, strict=True):
                row[:] = shares @ scalp[rows]
        else:
            distinct, rows = np.unique(on_scalp(points).round(6), axis=0, return_inverse=True)
            gain = np.array(_cached_gain(distinct, sources, spacing, own_bem)[rows.ravel()], float)
    return _with_channels(sources, _electrode_info(names, points), gain, placement.notes)


def _meg_forward(info: mne.Info, sources: mne.Forward) -> mne.Forward:
    with mne.use_log_level("warning"):
        sensors, gain, note = meg_lead_field(info, sources["source_rr"])
    logger.info(note)
    return _with_channels(sources, sensors, gain, [Note(note)])


def is_template_forward(forward: mne.Forward, subjects_dir: str | Path | None = None) -> bool:
    """Tell whether a forward is on fsaverage or a scaled copy of it, whoever made it.

    An unscaled copy under another name, or "fsaverage5", stands for the true head of a simulation.
    """
    first = forward["src"][0]
    if not (subject := first.get("subject_his_id")):
        return fsaverage.is_its_trans(forward["mri_head_t"]["trans"])
    if fsaverage.is_fsaverage(subject):
        return subject != "fsaverage5"
    folder = subject_folder(subject, subjects_dir)
    if folder and (folder / "MRI scaling parameters.cfg").is_file():
        with mne.use_log_level("warning"):
            origin = mne.coreg.read_mri_cfg(subject, folder.parent)["subject_from"]
        return fsaverage.is_fsaverage(origin)
    return first["type"] == "surf" and fsaverage.is_scaled_copy(first["rr"])


def is_corrected(forward: mne.Forward) -> bool:
    """Tell whether a forward's lead field has the correction for real heads."""
    return any(note.text == CORRECTED for note in template_notes(forward))


def template_notes(forward: mne.Forward, subjects_dir: str | Path | None = None) -> list[Note]:
    """Return the notes on how a template forward was made; none for others."""
    if not is_template_forward(forward, subjects_dir):
        return []
    if not str(forward["info"].get("mri_file")).startswith(_MARK):
        return [Note("The forward is on fsaverage, so it was taken for a template, uncorrected.")]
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


def _key(*parts: object, own_bem: Path | None) -> str:
    return hashlib.sha256(repr((parts, own_bem and (own_bem, stamp(own_bem)))).encode()).hexdigest()


def _cached_gain(
    points: FloatArray, sources: mne.Forward, spacing: str | float, own_bem: Path | None
) -> FloatArray:
    """Return the lead field at some scalp points, mapped from the cache."""
    correction = load_correction()

    def build(folder: Path) -> None:
        logger.info("Computing the template's lead field for the cache. This is done once.")
        if own_bem:
            info = _electrode_info([str(index) for index in range(len(points))], points)
            with mne.use_log_level("warning"):
                src = _source_space(spacing, own_bem)
                gain = mne.make_forward_solution(info, "fsaverage", src, own_bem)["sol"]["data"]
        else:
            weights = correction.correct(project_on_mesh(points, *fsaverage.scalp_mesh()).toarray())
            gain = fsaverage.scalp_gain(
                weights, apply_trans(fsaverage.head_to_mri(), sources["source_rr"])
            )
        np.save(folder / "gain.npy", gain.astype(np.float32))

    places = np.round(1e6 * points).astype("<i4").tobytes()
    key = _key(places, hashlib.sha256(correction.patterns.tobytes()).digest(), own_bem=own_bem)
    folder = cached_folder(f"forward-{spacing}-{key[:16]}", build)
    return np.load(folder / "gain.npy", mmap_mode="r")


def _sources(spacing: str | float, own_bem: Path | None) -> mne.Forward:
    """Return a cached forward of one sensor, which holds the sources."""

    def build(folder: Path) -> None:
        logger.info("Setting up the template's sources for the cache. This is done once.")
        # The user's skull decides which sources lie inside it. Ours holds them all, so the
        # cheapest model serves: a magnetometer above a sphere.
        info = mne.create_info(1, 1000.0, "eeg" if own_bem else "mag", verbose=False)
        info["chs"][0]["loc"][:] = [0, 0, 0.14, *np.eye(3).ravel()]
        info["dev_head_t"] = mne.Transform("meg", "head")
        with mne.use_log_level("warning"):
            head = own_bem or mne.make_sphere_model(head_radius=None)
            src = _source_space(spacing, own_bem)
            mne.make_forward_solution(info, "fsaverage", src, head).save(folder / "sources-fwd.fif")

    return _read_sources(cached_folder(f"sources-{spacing}-{_key(own_bem=own_bem)[:16]}", build))


def _source_space(spacing: str | float, own_bem: Path | None) -> mne.SourceSpaces:
    if isinstance(spacing, str):
        root = own_bem.parents[2] if own_bem else template_cortex_dir()
        return mne.setup_source_space("fsaverage", spacing, subjects_dir=root, add_dist=False)
    root = own_bem.parents[2] if own_bem else template_subjects_dir()
    skull = {"bem": own_bem} if own_bem else {"surface": root / "fsaverage/bem/inner_skull.surf"}
    return mne.setup_volume_source_space("fsaverage", spacing, subjects_dir=root, **skull)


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
    # A grid's interpolation to the MRI is large and never changed, so the copies share it.
    shared = [part.get("interpolator") for part in sources["src"]]
    forward = deepcopy(sources, {id(matrix): matrix for matrix in shared if matrix is not None})
    channels = {key: info[key] for key in ("chs", "ch_names", "nchan")}
    if "eeg" not in info.get_channel_types():
        channels |= {key: info[key] for key in ("dev_head_t", "comps", "bads")}
    # The name of the MRI file is free text that MNE keeps through every copy, pick and save.
    forward["info"] = mne.Info(
        dict(forward["info"], **channels, mri_file=_MARK + json.dumps([*map(astuple, notes)]))
    )
    forward["sol"].update(data=gain, nrow=len(gain), row_names=list(info["ch_names"]))
    forward.update(nchan=len(gain), _orig_sol=gain.copy())  # MNE converts and saves _orig_sol
    return forward


def is_meg_only(info: mne.Info) -> bool:
    """Tell whether a recording has MEG sensors and no good electrode."""
    kinds = {ch["kind"] for ch in info["chs"] if ch["ch_name"] not in info["bads"]}
    return FIFF.FIFFV_MEG_CH in kinds and FIFF.FIFFV_EEG_CH not in kinds


def coregister(info: mne.Info) -> tuple[FloatArray, FloatArray, str]:
    """Return the template's three scales, the transform from the head to it, and a note."""
    if measured_fiducials(info) is None or info["dev_head_t"] is None:
        raise ValueError(
            "To place the template under MEG sensors, info needs the digitised head (the nasion, "
            "LPA and RPA, and better also points of the scalp) and its position, dev_head_t. Use "
            "the original recording, add the points with set_montage, or give a forward made with "
            "mne.make_forward_solution."
        )
    coreg = mne.coreg.Coregistration(info, "fsaverage", template_subjects_dir(), "auto")
    coreg.set_scale_mode("uniform").fit_fiducials()
    guide = "the fiducials alone"
    n_points = sum(point["kind"] in _SCALP_POINTS for point in info["dig"])
    if n_points >= ENOUGH_FOR_A_SHAPE:
        coreg.set_scale_mode("3-axis").fit_icp()
        distance = 1e3 * np.median(coreg.compute_dig_mri_distances())
        guide = f"the fiducials and {n_points} points, a median {distance:.1f} mm from its scalp"
    scales = ", ".join(f"{scale:.2f}" for scale in coreg.scale)
    note = f"The template was scaled by {scales} to the digitised head, by {guide}."
    return np.array(coreg.scale), coreg.trans["trans"], note


def meg_lead_field(info: mne.Info, sources: FloatArray) -> tuple[mne.Info, FloatArray, str]:
    """Return the MEG sensors, their lead field, and a note on the coregistration.

    The sources and their moments are in the head frame of the template before it is scaled.
    """
    scale, to_mri, note = coregister(info)
    layers, triangles = fsaverage.bem_layers()
    with tempfile.TemporaryDirectory() as folder:
        (surfaces := Path(folder, "scaled", "bem")).mkdir(parents=True)
        skull = 1e3 * scale * layers["inner_skull"]
        mne.write_surface(surfaces / "inner_skull.surf", skull, triangles)
        model = mne.make_bem_model("scaled", None, conductivity=(0.3,), subjects_dir=folder)
    model[0]["tris"] = triangles  # As read from the file they are big-endian, which numba refuses.
    points = scale * apply_trans(fsaverage.head_to_mri(), sources)
    upward = np.tile([0.0, 0.0, 1.0], (len(points), 1))
    src = mne.setup_volume_source_space(pos={"rr": points, "nn": upward})
    trans, bem = mne.Transform("head", "mri", to_mri), mne.make_bem_solution(model)
    forward = mne.make_forward_solution(info, trans, src, bem, eeg=False)
    turn = to_mri[:3, :3].T @ fsaverage.head_to_mri()[:3, :3]
    gain = forward["sol"]["data"].reshape(forward["nchan"], len(points), 3) @ turn
    return forward["info"], gain.reshape(len(gain), -1), note
