"""
.. _tut-rhythms:

==========================================
Where does a rhythm grow, and where fade?
==========================================

Closing the eyes raises occipital alpha, and moving a hand lowers the mu rhythm over the opposite
motor cortex. We simulate both at once, and find them with :func:`~mne_sparse.fit_rhythms`.
"""

# %%
# Two minutes of EEG
# ------------------
# Both recordings have activity all over the brain. One also has a 10 Hz occipital rhythm, and the
# other a 12 Hz rhythm in the left hand area.

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_sparse

info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 125, "eeg")
forward = mne_sparse.make_template_forward(info)
gain, rng, n_times = forward["sol"]["data"], np.random.default_rng(0), 60 * 125


def record(mni_mm, freq):
    """Return a minute with one rhythm of 60 nA·m."""
    where = mne.transforms.apply_trans(forward["mri_head_t"], np.divide(mni_mm, 1000))
    source = np.linalg.norm(forward["source_rr"] - where, axis=1).argmin()
    phase = np.cumsum(2 * np.pi * freq / 125 + 0.1 * rng.standard_normal(n_times))
    noise = gain[:, ::20] @ rng.standard_normal((gain[:, ::20].shape[1], n_times))
    noise = 1e-5 * (noise / noise.std() + 0.3 * rng.standard_normal(noise.shape))
    return mne.io.RawArray(noise + np.outer(gain[:, 3 * source + 1], 6e-8 * np.sin(phase)), info)


task, rest = record([15, -92, 15], 10), record([-40, -22, 54], 12)

# %%
# The change
# ----------
# One fit gives the rise and the fall, each with a p-value.

fit = mne_sparse.fit_rhythms(task, fmin=8, fmax=13, control=rest)
fig = fit.plot()
fit.to_data_frame()[["zone", "change_db", "peak_freq", "p_value", "radius_mm"]]

# %%
# The sources' own signals
# ------------------------
# ``apply`` gives one signed time course for each source, which MNE's spectral functions take.

epochs = mne.make_fixed_length_epochs(task, 2.0, preload=True)
courses = np.array([stc.data for stc in fit.apply(epochs)])
power, freqs = mne.time_frequency.psd_array_welch(courses, 125, 2, 30, n_fft=250)

fig, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.semilogy(freqs, 1e18 * power.mean(0).T, label=["Left, motor", "Right, occipital"])
ax.set(xlabel="Frequency (Hz)", ylabel="Power during the task ((nA·m)²/Hz)")
ax.legend()

# %%
# :ref:`rhythms` has the method, and the other two references: a baseline, and the neighbouring
# frequencies.
