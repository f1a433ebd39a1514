"""
.. _tut-first:

========================================
Where does my evoked response come from?
========================================

You have an EEG average and no MRI. One call gives a table of its sources and a picture of them on
the fsaverage brain.
"""

# %%
# An evoked response
# ------------------
# Yours would come from :func:`mne.read_evokeds`. We simulate one, so that the answer is known: a
# source in the left occipital lobe, then one in the right temporal lobe.

import mne
import numpy as np

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 250, "eeg")
head = mne_sparse.make_template_forward(info)
mni_mm = np.array([[-35, -85, 5], [60, -20, 5]])
positions = mne.transforms.apply_trans(head["mri_head_t"], mni_mm / 1000)
truth = simulate_sources(head, positions, times=np.arange(-50, 60) / 250)
evoked = simulate_evoked(truth, head, info, snr=5, background=0.5, nave=60).evoked

# %%
# Fit it
# ------
# With no forward, the template head is used, and electrodes are placed by their names. With no
# covariance, the noise is taken from the baseline.

fit = mne_sparse.fit_sources(evoked, tmin=0, tmax=0.24)
fit

# %%
# The method chose the number of sources. ``radius_mm`` says how far each may be from its listed
# position. What was assumed on the way is kept with the result:

print(*fit.assumptions, sep="\n")

# %%
# ``fit.stc`` is an ordinary :class:`mne.SourceEstimate`, and ``fit.to_data_frame()`` is the table.

fit.to_data_frame()[["zone", "mni_x", "mni_y", "mni_z", "peak_time", "moment_nam"]].round(2)

# %%
# Look at it
# ----------

fig = fit.plot()

# %%
# Both sources are found where they were put, each with its own time course, and the residual map
# holds only noise.
