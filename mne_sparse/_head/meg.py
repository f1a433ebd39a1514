"""The template, scaled to the digitised head of an MEG recording."""

import tempfile
from pathlib import Path

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans

from .._solvers.types import FloatArray
from . import fsaverage
from .caps import ENOUGH_FOR_A_SHAPE
from .electrodes import measured_fiducials
from .subject import template_subjects_dir

#: A dipole's error along one axis in metres, shared and its own: in MNE's sample subject alone.
MEG_DISPLACEMENT = (0.008, 0.007)
_SCALP_POINTS = (FIFF.FIFFV_POINT_EXTRA, FIFF.FIFFV_POINT_EEG, FIFF.FIFFV_POINT_HPI)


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
