"""How often the data warn of the cap: when it is right, shuffled, or another maker's order.

python benchmarks/caps.py

Each recording has 20 random dipoles with brown time courses, and electrode noise of a fifth of
their size. "noise" has no dipole at all.
"""

import mne
import numpy as np

from mne_sparse import make_template_forward
from mne_sparse._prepare.screen import check_cap
from mne_sparse._utils.notes import Notes

CLINICAL = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
# Each cap, and the one whose first positions are mistaken for it.
CAPS = {
    "10-20": "biosemi32",
    "biosemi32": "easycap-M1",
    "biosemi64": "easycap-M1",
    "biosemi128": "GSN-HydroCel-128",
    "GSN-HydroCel-128": "GSN-HydroCel-256",
}
N_RUNS = 100


def forward_of(cap, count=None):
    if cap == "10-20":
        return make_template_forward(mne.create_info(CLINICAL, 250, "eeg"))
    names = mne.channels.make_standard_montage(cap).ch_names
    forward = make_template_forward(mne.create_info(names, 250, "eeg").set_montage(cap))
    return forward.pick_channels(names[:count])


def warns(data, forward):
    notes = Notes(quiet=True)
    check_cap(
        [mne.EvokedArray(data, mne.create_info(forward.ch_names, 250, "eeg"))], forward, notes
    )
    return bool(notes.entries)


if __name__ == "__main__":
    mne.set_log_level("error")
    print("cap,right,noise,shuffled,other cap")
    for cap, other in CAPS.items():
        right, shares = forward_of(cap), np.zeros(4)
        wrong, gain = forward_of(other, right["nchan"]), right["sol"]["data"]
        for seed in range(N_RUNS):
            rng = np.random.default_rng(1000 + seed)
            brown = np.cumsum(rng.standard_normal((20 + len(gain), 250)), axis=1)
            brown[:, 10:] -= brown[:, :-10].copy()  # with a memory of 40 ms
            brain = gain[:, rng.choice(gain.shape[1], 20)] @ brown[:20]
            noise = 0.2 * brain.std() * brown[20:] / brown.std()
            data = brain + noise
            cases = (data, right), (noise, right), (rng.permutation(data), right), (data, wrong)
            shares += [warns(*case) / N_RUNS for case in cases]
        print(cap, *(f"{share:.0%}" for share in shares), sep=",", flush=True)
