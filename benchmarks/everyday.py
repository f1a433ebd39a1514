"""The default method on ordinary real data, in each form that users hand over.

    python benchmarks/everyday.py

The odd and the even trials of a response are fitted apart. The figure is the share of one half's
reproducible signal that the other half's estimate predicts. Resting EEG, averaged at random times,
has no response: its figure is the share of fits with a sure row.
"""

import mne
import numpy as np
import pandas as pd
from simulated import trials
from simulated.cases import make_parser, show, start
from simulated.heads import recordings

import mne_sparse

FORMS = ["Epochs", "average and covariance", "average alone", "cropped, and covariance"]


def fit(epochs, form):
    cov = mne.compute_covariance(epochs, tmax=0) if "covariance" in form else None
    data = epochs if form == "Epochs" else epochs.average()
    return mne_sparse.fit_sources(data.crop(0) if "cropped" in form else data, None, cov, tmin=0)


def predicted(epochs, form):
    forward, halves = mne_sparse.make_template_forward(epochs.info), (epochs[::2], epochs[1::2])
    if form == "eLORETA":
        stcs = [trials.eloreta(half, forward, pick_ori="vector") for half in halves]
    else:
        stcs = [fit(half, form).to_stc("vector", full=True) for half in halves]
    gain = forward["sol"]["data"] - forward["sol"]["data"].mean(0)
    a, b = (half.average().crop(0).data for half in halves)
    p, q = (gain @ stc.data.reshape(gain.shape[1], -1) for stc in stcs)
    return (np.sum(p * (2 * b - p)) + np.sum(q * (2 * a - q))) / (2 * np.sum(a * b))


def responses(load):
    visual = load.without_blinks(load.eeglab_raw())
    motor = {person: load.without_blinks(load.motor_raw(person)) for person in (1, 79)}
    for name, raw, marks in [
        ("Visual targets, with blinks", load.eeglab_raw().filter(1, 40), ["square"]),
        ("Visual targets", visual, ["square"]),
        ("Button presses", visual, ["rt"]),
        *((f"Cues, person {person}", raw, ["T1", "T2"]) for person, raw in motor.items()),
        ("Set aside: rest cues, person 1", motor[1], ["T0"]),
    ]:
        events = mne.events_from_annotations(raw, dict.fromkeys(marks, 1))[0]
        epochs = mne.Epochs(raw, events, None, -0.2, 0.8, preload=True).pick("eeg")
        yield name, epochs.set_eeg_reference(projection=True).apply_proj()


def shams(load, seeds):
    states = [(person, eyes) for person in (2, 79) for eyes in ("open", "closed")]
    raws = [load.rest_raw(*state).filter(0.1, 30) for state in states]
    for seed in seeds:
        raw, rng = raws[seed % len(raws)], np.random.default_rng(seed)
        onsets = np.sort(rng.choice(np.arange(200, raw.n_times - 200, 160), 40, replace=False))
        events = np.c_[onsets, 0 * onsets, 0 * onsets + 1]
        yield mne.Epochs(raw, events, tmin=-0.2, tmax=0.5, preload=True)


def main():
    args = start(parser := make_parser(__doc__, n_seeds=20))
    if (load := recordings()) is None:
        parser.error("the real recordings are missing")
    columns = [*FORMS, "eLORETA"]
    rows = {name: [predicted(own, form) for form in columns] for name, own in responses(load)}
    alarms = [
        [(fit(own, form).to_data_frame().confidence >= 0.7).any() for form in FORMS]
        for own in shams(load, args.seeds)
    ]
    rows["No response: fits with a sure row"] = [*np.mean(alarms, axis=0), np.nan]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).round(2)
    show("everyday", table.reset_index(names="recording"), args.write)


if __name__ == "__main__":
    main()
