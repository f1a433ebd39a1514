"""
.. _tut-group:

===================================================
Is a source stronger in one condition than another?
===================================================

We compare two conditions in one subject, trial by trial, and then in a group.
"""

# %%
# A simulated study
# -----------------
# Each subject has an occipital and a parietal source, at slightly different places. The parietal
# one is twice as strong for targets, which are rare.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import stats

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

info = mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, 125, "eeg")
forward = mne_sparse.make_template_forward(info)
times, codes = np.arange(-20, 30) / 125, np.repeat([1, 2], [30, 10])


def simulate_subject(seed):
    """Return one subject's epochs."""
    rng = np.random.default_rng(seed)
    mni_mm = np.array([[25, -95, 5], [-20, -60, 62]]) + rng.normal(0, 4, (2, 3))
    positions = mne.transforms.apply_trans(forward["mri_head_t"], mni_mm / 1000)
    size, trials = rng.uniform(20e-9, 30e-9), []
    for parietal in (1, 2):
        truth = simulate_sources(forward, positions, times=times, amplitude=[size, parietal * size])
        for _ in range(np.sum(codes == parietal)):
            trial = simulate_evoked(truth, forward, info, noise_std=3e-6, background=0.5, rng=rng)
            trials.append(trial.evoked.data)
    events = np.array([[100 * i, 0, code] for i, code in enumerate(codes)])
    return mne.EpochsArray(trials, info, events, times[0], {"standard": 1, "target": 2})


# %%
# Two conditions, one set of sources
# ----------------------------------
# Separate fits would find slightly different positions, whose moments cannot be compared. A list
# of conditions shares its sources, and favours neither. Compare ``mean_nam``. Noise inflates a
# peak, so ``moment_nam`` is larger for the condition with fewer trials even if nothing differs.

epochs = simulate_subject(0)
standard, target = mne_sparse.fit_sources(
    [epochs["standard"], epochs["target"]], forward, tmin=0, extent=False
)
target.to_data_frame()[["zone", "onset", "offset", "mean_nam"]]

# %%
# Single trials
# -------------
# :meth:`~mne_sparse.SparseFit.apply` gives those sources' time courses in every trial.

sure = np.isin(np.concatenate(target.stc.vertices), target.to_data_frame().vertex[:2])
fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for condition in epochs.event_id:
    trials = 1e9 * np.array([stc.data[sure] for stc in target.apply(epochs[condition])])
    for ax, courses in zip(axes, trials.transpose(1, 0, 2), strict=True):
        mean, error = courses.mean(0), stats.sem(courses)
        ax.plot(1000 * times, mean, label=condition)
        ax.fill_between(1000 * times, mean - error, mean + error, alpha=0.3)
axes[0].set(title="Left, parietal", xlabel="Time (ms)", ylabel="Moment ± standard error (nA·m)")
axes[1].set(title="Right, occipital", xlabel="Time (ms)")
axes[1].legend()

# %%
# The group
# ---------
# :func:`~mne_sparse.fit_group` finds one set of sources for everyone, from both conditions pooled.

group = mne_sparse.fit_group([simulate_subject(seed) for seed in range(10)], tmin=0)
group.to_data_frame()[["zone", "peak_time", "prevalence"]]

# %%
# The test
# --------
# A cluster test compares the conditions' signed time courses, corrected over all sources and
# times. :ref:`groups` says why choosing the sources from the same data does not bias it.

group.contrast("target", "standard").head()

# %%
# The figure marks the significant spans. The parietal source is about twice as strong for targets,
# as simulated. ``group.to_csv`` writes the time courses for R or JASP.

fig = group.plot()
