"""
.. _tut-paper-smoothed-l0:

=======================================
Does a smooth count of sources beat L1?
=======================================

Figure 2 of :footcite:t:`XuEtAl2009`: one, two and three sources under 128 electrodes, with no
noise. The paper has 910 charges; here they are 1,284 dipoles along the cortical normals.
"""

# %%
# List each estimate by its index in the source space
# ---------------------------------------------------
# The circles are the true sources.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

montage = mne.channels.make_standard_montage("biosemi128")
info = mne.create_info(montage.ch_names, 250, "eeg").set_montage(montage)
forward = mne_sparse.make_template_forward(info, spacing="ico3")
forward = mne.convert_forward_solution(forward, force_fixed=True)
methods = {
    "LORETA": (mne_sparse.loreta, {}),
    "L1": (mne_sparse.lasso, {}),
    "Smoothed L0, published": (mne_sparse.smoothed_l0, {"variant": "published"}),
}

fig, axes = plt.subplots(3, 3, figsize=(10, 6), sharex=True, layout="constrained")
for count, row in enumerate(axes, 1):
    truth = simulate_sources(forward, count, rng=count)
    evoked, noise_cov, _ = simulate_evoked(truth, forward, info, snr=160)
    true = np.concatenate([truth.vertices[0], 642 + truth.vertices[1]])
    for ax, (name, (method, options)) in zip(row, methods.items(), strict=True):
        stc = method(evoked, forward, noise_cov, full=True, **options)
        ax.vlines(np.arange(1284), 0, 1e9 * stc.data[:, 0])
        ax.plot(true, np.full(count, 20), "o", color="tab:red", fillstyle="none")
        ax.set_title(name if count == 1 else "")
fig.supxlabel("Index of the source")
fig.supylabel("Moment (nA·m)")

# %%
# The three sources on the cortex
# -------------------------------

mne_sparse.plot_sources(truth, forward, title="Truth")
mne_sparse.plot_sources(stc, forward, title="Smoothed L0, published")

# %%
# The paper stops here. With noise its algorithm fits the noise with false sources, so use the
# default ``variant="refined"`` on recordings.
#
# .. footbibliography::
