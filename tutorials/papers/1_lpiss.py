"""
.. _tut-paper-lpiss:

=============================================
Does LPISS separate two neighbouring dipoles?
=============================================

Figure 1 of :footcite:t:`XuEtAl2007`: two dipoles about 25 mm apart in a 10 mm grid, under 128
electrodes, with noise of 0.15 times the signal's amplitude.
"""

# %%
# Simulate one sample
# -------------------

import matplotlib.pyplot as plt
import mne

import mne_sparse
from mne_sparse.metrics import earth_movers_distance
from mne_sparse.simulation import simulate_evoked, simulate_sources

montage = mne.channels.make_standard_montage("biosemi128")
info = mne.create_info(montage.ch_names, 250, "eeg").set_montage(montage)
forward = mne_sparse.make_template_forward(info, spacing=10)
truth = simulate_sources(
    forward,
    [[0.04, -0.01, 0.09], [0.03, -0.03, 0.10]],
    amplitude=[20e-9, 23e-9],
    orientations=[[-0.6, 1.9, 0.4], [-2.3, 0.4, 0]],
)
evoked, noise_cov, _ = simulate_evoked(truth, forward, info, snr=1 / 0.15, convention="amplitude")

# %%
# Compare LPISS with the paper's baselines
# ----------------------------------------
# Each title gives the earth mover's distance from the truth.

case = evoked, forward, noise_cov
estimates = {
    "Truth": truth,
    "LORETA": mne_sparse.loreta(*case),
    "FOCUSS": mne_sparse.focuss(*case),
    "LPISS, published": mne_sparse.lpiss(*case, variant="published"),
    "LPISS, refined": mne_sparse.lpiss(*case),
}
fig = plt.figure(figsize=(9, 20))
for panel, (name, stc) in zip(fig.subfigures(5), estimates.items(), strict=True):
    error = earth_movers_distance(truth, stc, forward)
    mne_sparse.plot_sources(stc, forward, title=f"{name}: {error:.0f} mm", fig=panel)

# %%
# LORETA blurs the two into one cloud. The sparse methods stay near them, but at this noise none
# reliably finds both voxels.
#
# .. footbibliography::
