"""
.. _tut-paper-three-sco:

======================================
Can a particle swarm find two sources?
======================================

Figure 2 of :footcite:t:`XuEtAl2010`: two cortical sources under 128 electrodes, with no noise, and
the paper's swarm of 300 particles.
"""

# %%
# Fly the swarm
# -------------

import matplotlib.pyplot as plt
import mne

import mne_sparse
from mne_sparse.metrics import earth_movers_distance
from mne_sparse.simulation import simulate_evoked, simulate_sources

montage = mne.channels.make_standard_montage("biosemi128")
info = mne.create_info(montage.ch_names, 250, "eeg").set_montage(montage)
forward = mne_sparse.make_template_forward(info, spacing="ico3")
forward = mne.convert_forward_solution(forward, force_fixed=True)
truth = simulate_sources(
    forward, [[0.02, -0.03, 0.10], [0.06, 0.03, 0.05]], amplitude=[4.6e-9, 5.7e-9]
)
evoked, noise_cov, _ = simulate_evoked(truth, forward, info, snr=160)

fit = mne_sparse.fit_sources(evoked, forward, noise_cov, method="three_sco", variant="published")
history = fit.settings["chosen"]["objective"]
fig, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.semilogy(range(1, len(history) + 1), history, ".-")
ax.set(xlabel="Generation", ylabel="Best cost")

# %%
# An exact fit by two sources costs 0.02. The swarm stops after 20 generations without a gain.
#
# Compare it with the paper's baselines
# -------------------------------------
# Each title gives the earth mover's distance from the truth.

estimates = {"Truth": truth, "3SCO, published": fit.stc}
for name, method in {"LORETA": mne_sparse.loreta, "FOCUSS": mne_sparse.focuss}.items():
    estimates[name] = method(evoked, forward, noise_cov)
fig = plt.figure(figsize=(9, 17))
for panel, (name, stc) in zip(fig.subfigures(4), estimates.items(), strict=True):
    error = earth_movers_distance(truth, stc, forward)
    mne_sparse.plot_sources(stc, forward, title=f"{name}: {error:.0f} mm", fig=panel)

# %%
# .. footbibliography::
