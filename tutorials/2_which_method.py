"""
.. _tut-methods:

=============================
Which method should I choose?
=============================

We give the same data to the default method, the five published ones, and MNE's sLORETA and
irMxNE. One recording cannot rank them: :doc:`/benchmarks` has the averages, and
:doc:`/choosing` the advice.
"""

# %%
# Three sources on a finer cortex
# -------------------------------
# The truth lies on 20,484 vertices and the methods get 5,124, so no answer can be exact.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_sparse
from mne_sparse.metrics import earth_movers_distance
from mne_sparse.simulation import simulate_evoked, simulate_sources

info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250, "eeg")
info.set_montage("fsaverage_1005")
fine = mne_sparse.make_template_forward(info, spacing="ico5")
forward = mne_sparse.make_template_forward(info)
mni_mm = np.array([[-40, -25, 55], [50, -60, 20], [25, 40, 35]])
positions = mne.transforms.apply_trans(fine["mri_head_t"], mni_mm / 1000)
truth = simulate_sources(fine, positions, times=np.arange(40) / 250)
evoked, noise_cov, _ = simulate_evoked(truth, fine, info, snr=5, background=0.8)

# %%
# One signature
# -------------
# Every method is called like :func:`mne.inverse_sparse.mixed_norm`, and needs no tuning.

estimates = {
    name: getattr(mne_sparse, name)(evoked, forward, noise_cov)
    for name in ("robust_l0", "lpiss", "smoothed_l0", "lapps", "three_sco")
}
estimates["zone_sbl"] = mne_sparse.zone_sbl(evoked, forward, noise_cov, zones="aparc")

inverse = mne.minimum_norm.make_inverse_operator(evoked.info, forward, noise_cov, loose=1.0)
estimates["sLORETA"] = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA")
estimates["irMxNE"] = mne.inverse_sparse.mixed_norm(
    evoked, forward, noise_cov, alpha=30, loose=1.0, depth=0.9, n_mxne_iter=10
)

# %%
# Compare them from above
# -----------------------
# The earth mover's distance is how far the estimate must be moved, on average, to match the truth.


def seen_from_above(stc, src):
    """Return the x and y of an estimate's sources in mm, and their relative amplitudes."""
    points = np.vstack([hemi["rr"][used] for hemi, used in zip(src, stc.vertices, strict=True)])
    size = np.linalg.norm(stc.data.reshape(len(points), -1), axis=1)
    order = np.argsort(size)
    return *(1000 * points[order, :2].T), size[order] / size.max()


fig, axes = plt.subplots(2, 4, figsize=(11, 7), sharex=True, sharey=True, layout="constrained")
for ax, (name, stc) in zip(axes.flat, estimates.items(), strict=True):
    ax.scatter(*(1000 * forward["source_rr"][:, :2].T), s=4, color="0.9")
    x, y, size = seen_from_above(stc, forward["src"])
    dots = ax.scatter(x, y, c=size, s=60 if len(x) < 20 else 8, cmap="Reds", vmin=0, vmax=1)
    ax.plot(*seen_from_above(truth, fine["src"])[:2], "+", color="tab:blue", ms=14, label="Truth")
    error = earth_movers_distance(truth, stc, forward, true_src=fine)
    ax.set(title=f"{name}: {error:.0f} mm", aspect="equal")
axes[0, 0].legend(loc="lower left")
fig.supxlabel("Left to right (mm)")
fig.supylabel("Back to front (mm)")
fig.colorbar(dots, ax=axes, shrink=0.5, label="Amplitude, relative to the largest")

# %%
# The sparse methods return a few points near the true ones. ``zone_sbl`` returns whole zones and
# sLORETA a blurred map, which this score counts against them.
