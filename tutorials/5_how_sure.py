"""
.. _tut-uncertainty:

=========================
How sure is the position?
=========================

A sparse estimate looks exact even when it is not. The default method says how far each source may
be from where it is drawn. We read that, and then look at a case in which sparse methods fail.
"""

# %%
# A strong and a weak source
# --------------------------

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250, "eeg")
forward = mne_sparse.make_template_forward(info)
times = np.arange(40) / 250


def fit_simulated(mni_mm, head_error="auto", **sources):
    """Simulate sources at MNI positions under the same noise, and fit them."""
    positions = mne.transforms.apply_trans(forward["mri_head_t"], np.array(mni_mm) / 1000)
    truth = simulate_sources(forward, positions, times=times, **sources)
    evoked, noise_cov, _ = simulate_evoked(truth, forward, info, noise_std=0.4e-6, background=0.8)
    return mne_sparse.fit_sources(evoked, forward, noise_cov, head_error=head_error)


pair = dict(mni_mm=[[-45, -20, 50], [45, -65, 10]], amplitude=[40e-9, 8e-9])
columns = ["confidence", "zone", "zone_probability", "moment_nam", "radius_mm"]
fit = fit_simulated(**pair)
fit.to_data_frame()[columns].round(2)

# %%
# ``confidence`` is the posterior probability of a source within 20 mm, given ``head_error``.
# A row under 0.7 is unsure, and no finding.
# ``radius_mm`` is the ball that holds the true source with 95% probability. On the template, most
# of it is the error of using an average head. We simulated on that very head, as if it were the
# subject's own, and ``head_error=0`` says so. What remains is the effect of the noise:

fit_simulated(**pair, head_error=0).to_data_frame()[columns].round(2)

# %%
# The weak source's moment is above its true 8 nA·m, because noise inflates a peak.
#
# A source near a border gets more than one name, and each source has a probability map.

fit.zone_probabilities().query("probability > 0.1").round(2)

# %%

fig = mne_sparse.plot_sources(fit.stc, forward, probability=fit.probability)

# %%
# Point or patch?
# ---------------
# On the template only a region of about 2 cm in radius or more can be told from a point. On the
# subject's own cortex, a strong response shows smaller patches too. The sizes below are flattered
# by an exact head model: with a wrong one, some patches are called points, and some points patches
# (:ref:`benchmark-extent`).

for site, mni_mm in {"parietal": [55, -55, 25], "central": [-45, -20, 50]}.items():
    for radius in (0, 10, 20):
        patch = fit_simulated([mni_mm], head_error=0, amplitude=150e-9, extent_mm=radius)
        found = patch.to_data_frame()["extent_mm"][0]
        print(f"{site:8}  true radius {radius:2} mm, estimated {found:.0f}")

# %%
# Where it fails
# --------------
# Two sources with the same time course and direction look like one when they are close.

gaps, counts = [10, 20, 30, 45, 60, 80], []
wave = np.sin(np.pi * times / times[-1])
for gap in gaps:
    near = [[-30, -20 - gap / 2, 50], [-30, -20 + gap / 2, 50]]
    found = fit_simulated(near, waveforms=wave, orientations=[0, 0, 1], amplitude=12e-9)
    counts.append(len(found.to_data_frame()))

fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.axhline(2, color="0.6", ls="--", label="Truth")
ax.plot(gaps, counts, "o", ms=9, label="Found")
ax.set(xlabel="Distance between the sources (mm)", ylabel="Sources", yticks=range(4))
ax.legend()

# %%
# The close pairs come out as one source, and nothing in the result warns of it: one source
# explains their data as well as two. :doc:`/limits` lists the other cases.
