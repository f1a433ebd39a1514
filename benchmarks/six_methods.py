"""Each of the six functions on EEGLAB's tutorial recording, drawn on fsaverage."""

import mne
from simulated.heads import recordings

import mne_sparse

raw = recordings().eeglab_raw().pick("eeg").filter(1, 40)
epochs = mne.Epochs(raw, mne.events_from_annotations(raw, {"square": 1})[0], tmin=-0.2, tmax=0.8)
evoked, noise_cov = epochs.average(), mne.compute_covariance(epochs, tmax=0)
forward = mne_sparse.make_template_forward(evoked.info)
for name in ("robust_l0", "lpiss", "smoothed_l0", "lapps", "three_sco", "zone_sbl"):
    stc = getattr(mne_sparse, name)(evoked, forward, noise_cov, tmin=0.24, tmax=0.42)
    mne_sparse.plot_sources(stc, forward["src"], show=False).savefig(f"{name}.png")
