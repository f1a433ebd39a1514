"""
.. _tut-sample:

=================================================
How do I use real data and the subject's own MRI?
=================================================

We localise the auditory N100 of MNE's sample subject with MEG and EEG, on the subject's own cortex,
and draw it on fsaverage.

This tutorial needs MNE's sample dataset, which :func:`mne.datasets.sample.data_path` downloads, and
MNE's 3D viewer. It has no output here if the manual was built without the dataset.
"""

# %%
# Read the recording
# ------------------

import matplotlib.pyplot as plt
import mne

import mne_sparse

folder = mne.datasets.sample.data_path(download=False)
subjects_dir, recordings = folder / "subjects", folder / "MEG" / "sample"
evoked = mne.read_evokeds(recordings / "sample_audvis-ave.fif", "Right Auditory", (None, 0))
noise_cov = mne.read_cov(recordings / "sample_audvis-shrunk-cov.fif")
bem = mne.read_bem_solution(subjects_dir / "sample" / "bem" / "sample-5120-5120-5120-bem-sol.fif")
trans = recordings / "sample_audvis_raw-trans.fif"
src = mne.setup_source_space("sample", "oct6", subjects_dir=subjects_dir, add_dist=False)
forward = mne.make_forward_solution(evoked.info, trans, src, bem, mindist=5.0)

# %%
# Fit it
# ------
# ``subjects_dir`` gives the table the subject's MNI coordinates and aparc labels. The covariance is
# that of single trials; ``evoked.nave`` is applied for you.

fit = mne_sparse.fit_sources(
    evoked, forward, noise_cov, subjects_dir=subjects_dir, tmin=0.07, tmax=0.12
)
fig = fit.plot()
fit.to_data_frame()[["zone", "mni_x", "mni_y", "mni_z", "moment_nam", "radius_mm"]]

# %%
# Morph it to fsaverage
# ---------------------
# Morph the full estimate, with a morph made from the source space. One made from the active
# vertices alone would smear them over the hemisphere.

morph = mne.compute_source_morph(
    forward["src"], subject_to="fsaverage", smooth=5, subjects_dir=subjects_dir, warn=False
)
stc = morph.apply(abs(fit.to_stc(full=True))) * 1e9
peak_time = stc.get_peak()[1]

# %%
# Draw it
# -------
# ``fit.plot_brain()`` shows the fit on the subject's own cortex. For MNE's own ``plot``, give the
# colour limits: its default percentiles are all zero for a sparse estimate.

brain = stc.plot(
    subjects_dir=subjects_dir,
    hemi="split",
    initial_time=peak_time,
    clim=dict(kind="value", lims=[share * stc.data.max() for share in (0.05, 0.2, 0.8)]),
    time_viewer=False,
    size=(900, 400),
)
fig, ax = plt.subplots(figsize=(9, 4), layout="constrained")
ax.imshow(brain.screenshot())
ax.set_axis_off()

# %%
# The colours are in nA·m, and lower than the table's moments because the morph smooths them. Expect
# the best supported sources in the auditory cortex of the two temporal lobes.
