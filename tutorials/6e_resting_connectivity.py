"""
.. _tut-connectivity:

==================================================
Resting connectivity between zones, in two groups
==================================================

We give every zone a signal, measure how alpha couples each pair, and test where controls and
patients differ.
"""

# %%
# A simulated study
# -----------------
# Everyone has alpha in the right occipital and the left frontal lobe. In controls, the frontal
# rhythm follows the occipital one by 20 ms. In patients it is as strong, but independent.

import matplotlib.pyplot as plt
import mne
import numpy as np
from scipy import signal, stats

import mne_sparse

info = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, 100, "eeg")
forward = mne_sparse.make_template_forward(info, spacing="ico3")
fixed = mne.convert_forward_solution(forward, force_fixed=True)
gain = fixed["sol"]["data"]
places = mne.transforms.apply_trans(fixed["mri_head_t"], [[0.025, -0.095, 0], [-0.03, 0.05, 0.02]])
sources = np.linalg.norm(fixed["source_rr"][:, None] - places, axis=2).argmin(0)
rng, n_times = np.random.default_rng(0), 3000


def record(is_control):
    """Return 30 s of rest."""
    alpha = mne.filter.filter_data(rng.standard_normal((2, n_times)), 100, 8, 12, verbose=False)
    if is_control:
        alpha[1] = np.roll(alpha[0], 2)
    background = gain[:, rng.choice(gain.shape[1], 100)] @ rng.standard_normal((100, n_times))
    data = 60e-9 * gain[:, sources] @ alpha + 8e-9 * background
    return mne.io.RawArray(data, info, verbose=False)


controls, patients = ([record(is_control) for _ in range(8)] for is_control in (True, False))

# %%
# A signal for every zone
# -----------------------
# The result is a Raw, so MNE's filters and plots work on it.

signals = mne_sparse.zone_signals(controls[0], forward)
signals.ch_names[:4]

# %%
# Coupling that leakage cannot make
# ---------------------------------
# 68 zones share 32 electrodes, so they correlate at zero lag whatever the brain does. The
# imaginary part of the coherency ignores that. Its sign follows the zones' signs, so we drop it.

pairs = np.triu_indices(len(signals.ch_names), 1)


def coupling(raw):
    """Return the imaginary coherency of each pair of zones, from 8 to 12 Hz."""
    alpha = mne_sparse.zone_signals(raw, forward).filter(8, 12, verbose=False)
    analytic = signal.hilbert(alpha.get_data())
    return np.abs(np.corrcoef(analytic).imag)[pairs]


groups = [np.array([coupling(raw) for raw in group]) for group in (controls, patients)]

# %%
# Where do the groups differ?
# ---------------------------
# Permuting the people gives the distribution of the largest t over all pairs, which corrects for
# their number.


def largest_t(first, second):
    """Return the largest size of t, for two lists of people's numbers."""
    everyone = np.vstack(groups)
    return np.abs(stats.ttest_ind(everyone[first], everyone[second]).statistic).max()


orders = rng.permuted(np.tile(np.arange(16), (500, 1)), axis=1)
threshold = np.quantile([largest_t(order[:8], order[8:]) for order in orders], 0.95)
t = stats.ttest_ind(*groups).statistic
difference = (groups[0].mean(0) - groups[1].mean(0)) * (np.abs(t) > threshold)
for pair in np.argsort(-difference)[:3]:
    first, second = (signals.ch_names[side[pair]] for side in pairs)
    print(f"{first} and {second}: {difference[pair]:+.2f}")

# %%
# Many pairs differ, because each source also leaks into its neighbours' signals. Read the map as
# coupling between two regions, not between all these zones.

matrix = np.zeros((len(signals.ch_names),) * 2)
matrix[pairs] = difference
fig, axes = plt.subplots(figsize=(9, 8), layout="constrained")
top = np.abs(difference).max()
image = axes.imshow(matrix + matrix.T, cmap="RdBu_r", vmin=-top, vmax=top)
axes.set_xticks(range(len(matrix)), signals.ch_names, rotation=90, size=6)
axes.set_yticks(range(len(matrix)), signals.ch_names, size=6)
fig.colorbar(image, label="Imaginary coherency, controls − patients (p < 0.05, corrected)")
