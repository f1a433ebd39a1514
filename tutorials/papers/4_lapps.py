"""
.. _tut-paper-lapps:

======================================
Does LAPPS ignore outlying electrodes?
======================================

Figures 1 and 2 of :footcite:t:`BoreEtAl2019`: two cortical sources, and three frontal electrodes
with outliers. The paper draws them at -5 dB, where no method works in our hands; this is 5 dB.
"""

# %%
# Simulate one sample
# -------------------

import matplotlib.pyplot as plt
import mne

import mne_sparse
from mne_sparse.metrics import earth_movers_distance
from mne_sparse.simulation import simulate_evoked, simulate_sources

info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250, "eeg")
forward = mne.convert_forward_solution(mne_sparse.make_template_forward(info), force_fixed=True)
truth = simulate_sources(forward, [[-0.05, -0.03, 0.09], [0.065, 0.01, 0.06]])
evoked, noise_cov, _ = simulate_evoked(
    truth, forward, info, snr=5, n_outliers=3, snr_with_outliers=True
)
clean = simulate_evoked(truth, forward, info, snr=160).evoked

# %%
# What each method fits
# ---------------------
# Outliers distort the fit of a squared loss. We silence the warnings of the methods that have one.

methods = {
    "LAPPS, published": {"method": "lapps", "variant": "published"},
    "L1": {"method": "lasso", "verbose": "error"},
    "FOCUSS": {"method": "focuss", "verbose": "error"},
}
fits = {
    name: mne_sparse.fit_sources(evoked, forward, noise_cov, **options)
    for name, options in methods.items()
}
fig, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    ax.plot(1e6 * evoked.data, color="0.2", linewidth=0.8, label="Measured")
    ax.plot(1e6 * clean.data, color="tab:cyan", label="Without noise")
    ax.plot(1e6 * (evoked.data - fit.residual.data), color="m", label="Fitted")
    ax.set(title=name, ylabel="µV")
axes[0].legend(ncols=3)
axes[-1].set_xlabel("Electrode")

# %%
# Where each puts the sources
# ---------------------------
# Each title gives the earth mover's distance from the truth.

estimates = {"Truth": truth} | {name: fit.stc for name, fit in fits.items()}
fig = plt.figure(figsize=(9, 17))
for panel, (name, stc) in zip(fig.subfigures(4), estimates.items(), strict=True):
    error = earth_movers_distance(truth, stc, forward)
    mne_sparse.plot_sources(stc, forward, title=f"{name}: {error:.0f} mm", fig=panel)

# %%
# .. footbibliography::
