"""
.. _tut-volume:

===========================================
Can I find deep sources, and can I use MEG?
===========================================

Every method takes any forward: a volume grid as well as a cortex, and MEG as well as EEG.
"""

# %%
# A deep source under EEG
# -----------------------
# A number for ``spacing`` gives a grid through the whole brain. One source is near the left
# hippocampus, and one in the right frontal cortex.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

times = np.arange(40) / 250
info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250, "eeg")
grid = mne_sparse.make_template_forward(info, spacing=8)
mni_mm = np.array([[-26, -22, -14], [40, 25, 35]])
positions = mne.transforms.apply_trans(grid["mri_head_t"], mni_mm / 1000)
truth = simulate_sources(grid, positions, times=times, amplitude=[40e-9, 20e-9])
evoked, noise_cov, _ = simulate_evoked(truth, grid, info, snr=8, background=0.8)

fit = mne_sparse.fit_sources(evoked, grid, noise_cov)
fit.to_data_frame()[["mni_x", "mni_y", "mni_z", "moment_nam", "radius_mm"]].round()

# %%
# For :meth:`mne.VolSourceEstimate.as_volume` and MNE's volume plots, use
# ``fit.to_stc(full=True)``.

fig = mne_sparse.plot_sources(fit.stc, grid, surface="mri")

# %%
# MEG in a sphere
# ---------------
# With a digitised head, the template serves MEG too. Without one, a sphere will do.

meg = mne.channels.read_meg_canonical_info("neuromag")
meg["dev_head_t"] = mne.transforms.Transform("meg", "head")
meg = mne.pick_info(meg, mne.pick_types(meg, meg="mag"))
src = mne.setup_volume_source_space(pos=8.0, sphere=(0, 0, 0, 0.08), exclude=10.0)
forward = mne.make_forward_solution(meg, None, src, mne.make_sphere_model((0, 0, 0), None))

# %%
# We move a tangential source of 20 nA·m inwards under constant noise. A radial one would give no
# field at all.

heights, radii = np.arange(72, 15, -8), []
for height in heights:
    truth = simulate_sources(
        forward, [0, 0, height / 1000], times=np.arange(30) / meg["sfreq"], orientations=[1, 0, 0]
    )
    evoked, noise_cov, _ = simulate_evoked(truth, forward, meg, noise_std=20e-15, background=0.5)
    table = mne_sparse.fit_sources(evoked, forward, noise_cov, verbose="error").to_data_frame()
    radii.append(table["radius_mm"].min())

fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.plot(heights, radii, "o-")
ax.set(xlabel="Distance from the centre (mm)", ylabel="95% error radius (mm)", ylim=(0, None))

# %%
# MEG places a shallow source to about the grid's step. Towards the centre its field fades, and the
# position grows uncertain.
