"""
.. _tut-paper-zone-sbl:

==========================================
How many Brodmann areas can be told apart?
==========================================

Figure 5 of :footcite:t:`SahaEtAl2017`: whole areas are active, each along one random direction,
with no noise. A run succeeds if it finds exactly those areas.
"""

# %%
# Count the successes
# -------------------
# The paper has 1,000 runs for each point, and caps of 19, 33 and 71 electrodes. We make eight.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

zones = mne_sparse.read_zones("brodmann_mricron")
options = dict(method="zone_sbl", variant="published", zones="brodmann_mricron")
counts, rng = [1, 2, 4, 6], np.random.default_rng(0)


def members(forward, zone):
    """Return the positions of a zone's sources."""
    hemi = forward["src"][int(zone.hemi == "rh")]
    return hemi["rr"][np.intersect1d(hemi["vertno"], zone.vertices)]


fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for cap in ("biosemi16", "biosemi32", "biosemi64"):
    info = mne.create_info(mne.channels.make_standard_montage(cap).ch_names, 250, "eeg")
    forward = mne_sparse.make_template_forward(info)
    points = {zone.name: x for zone in zones if len(x := members(forward, zone))}
    successes = np.zeros((len(counts), 8))
    for row, run in np.ndindex(successes.shape):
        names = rng.choice(list(points), counts[row], replace=False)
        sizes = [len(points[name]) for name in names]
        truth = simulate_sources(
            forward,
            np.vstack([points[name] for name in names]),
            amplitude=1e-9,
            orientations=np.repeat(rng.standard_normal((len(names), 3)), sizes, axis=0),
        )
        evoked, noise_cov, _ = simulate_evoked(truth, forward, info, snr=160)
        fit = mne_sparse.fit_sources(evoked, forward, noise_cov, verbose="error", **options)
        successes[row, run] = set(fit.to_data_frame()["zone"]) == set(names)
    ax.plot(counts, successes.mean(axis=1), "o-", label=f"{info['nchan']} electrodes")
ax.set(xlabel="Active areas", ylabel="Success rate", ylim=(-0.05, 1.05))
ax.legend()

# %%
# The last run on the cortex
# --------------------------

mne_sparse.plot_sources(truth, forward, zones="brodmann_mricron", title="Truth")
mne_sparse.plot_sources(fit.stc, forward, zones="brodmann_mricron", title="Zone SBL, published")

# %%
# Real currents follow the folds, which the paper's uniform patterns do not fit. The default
# ``variant="refined"`` has patterns that do.
#
# .. footbibliography::
