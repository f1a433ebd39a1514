"""Whether the sensors lie on the head where a forward, or a fit, takes them to be."""

import mne
import numpy as np
from scipy.spatial import ConvexHull

from .._utils.notes import Notes, listed

# The brain's six poles in head coordinates, and the most that one may move. All in metres.
_POLES = np.array([0, 0, 0.04]) + 0.07 * np.vstack([np.eye(3), -np.eye(3)])
_MOST_MOVED = 0.01
# Over the crown, scalp and skull put an electrode 10 to 30 mm from the white matter.
_FARTHEST = 0.035
_HULL_POINTS = 2000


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
