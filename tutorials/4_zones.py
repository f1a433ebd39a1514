"""
.. _tut-zones:

=================================================
Which brain area is active, and is my cap enough?
=================================================

:func:`~mne_sparse.zone_sbl` :footcite:p:`SahaEtAl2017` chooses among the zones of an atlas. We try
it with Brodmann's areas and with aparc, under 19, 33 and 71 electrodes.
"""

# %%
# Three caps, and a way to activate zones
# ---------------------------------------

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

clinical = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
caps = {
    19: clinical,
    33: clinical + "AF3 AF4 FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 PO3 PO4 Oz Fpz".split(),
    71: mne.channels.make_standard_montage("biosemi64").ch_names
    + "F9 F10 FT9 FT10 TP9 TP10 PO9".split(),
}


def record(zones, n_electrodes, seed=0):
    """Simulate a uniform current along the normals of each zone, with its own time course."""
    info = mne.create_info(caps[n_electrodes], 250, "eeg")
    forward = mne_sparse.make_template_forward(info)
    times, points, waves = np.arange(30) / 250, [], []
    for cycles, zone in enumerate(zones, 1):
        hemi = forward["src"][0 if zone.hemi == "lh" else 1]
        points.append(hemi["rr"][np.intersect1d(hemi["vertno"], zone.vertices)])
        waves += [np.sin(np.pi * cycles * times / 0.12) / len(points[-1])] * len(points[-1])
    truth = simulate_sources(
        forward, np.vstack(points), times=times, waveforms=waves, amplitude=60e-9
    )
    evoked, noise_cov, _ = simulate_evoked(truth, forward, info, snr=3, background=0.8, rng=seed)
    return evoked, forward, noise_cov


# %%
# Two aparc zones
# ---------------
# The table has one row per zone.

aparc = {zone.name: zone for zone in mne_sparse.read_zones("aparc")}
evoked, forward, noise_cov = record([aparc["precentral-lh"], aparc["lateraloccipital-rh"]], 71)
fit = mne_sparse.fit_sources(evoked, forward, noise_cov, method="zone_sbl", zones="aparc")
fit.to_data_frame()[["zone", "atlas", "peak_time", "moment_nam"]]

# %%

fig = fit.plot(zones="aparc")

# %%
# Fewer electrodes
# ----------------
# We draw random pairs of zones and count how many of them are found. Brodmann maps disagree with
# each other, so always report which one you used; see :doc:`/zones`.

fig, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for atlas in ("aparc", "brodmann_mricron"):
    zones = [zone for zone in mne_sparse.read_zones(atlas) if len(zone.vertices) > 40]
    pairs = np.random.default_rng(0).permutation(len(zones))[:30].reshape(-1, 2)
    rates = []
    for n_electrodes in caps:
        hits = []
        for seed, pair in enumerate(pairs):
            data = record([zones[i] for i in pair], n_electrodes, seed)
            table = mne_sparse.fit_sources(*data, method="zone_sbl", zones=atlas).to_data_frame()
            hits += [zones[i].name in set(table["zone"]) for i in pair]
        rates.append(100 * np.mean(hits))
    ax.plot(list(caps), rates, "o-", label=atlas)
ax.set(xlabel="Electrodes", ylabel="Active zones found (%)", xticks=list(caps), ylim=(0, 105))
ax.legend()

# %%
# More electrodes name more zones correctly. Here the head model is exact and whole zones are
# active, so real data will do worse.
#
# .. footbibliography::
