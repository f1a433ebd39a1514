"""Spikes and seizures: kinds, lags, bands, and what the command makes of them."""

import re

import mne
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from mne_sparse import (
    fit_cohort,
    fit_seizure,
    fit_sources,
    fit_spikes,
    make_template_forward,
    read_fit,
)
from mne_sparse._cli import main
from mne_sparse._solvers.kernels.spikes import best_dipoles, chance_of_marks, half_rise, sort_spikes

SFREQ, MNI = 250.0, ["mni_x", "mni_y", "mni_z"]
LEFT, RIGHT, FRONT = (-58, -20, -14), (58, -20, -14), (-35, 35, 30)


@pytest.fixture(scope="module")
def info():
    return mne.create_info(mne.channels.make_standard_montage("biosemi64").ch_names, SFREQ, "eeg")


@pytest.fixture(scope="module")
def field(info):
    """Return the scalp map, with a peak of 1, of the cortex nearest to an MNI position."""
    forward = mne.convert_forward_solution(make_template_forward(info), force_fixed=True)
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    mni = 1e3 * mne.transforms.apply_trans(to_mri, forward["source_rr"])

    def at(site):
        own = forward["sol"]["data"][:, np.linalg.norm(mni - site, axis=1).argmin()]
        return own / np.abs(own).max()

    return at


def wave(times):
    return np.exp(-0.5 * (times / 0.014) ** 2) - 0.4 * np.exp(-0.5 * ((times - 0.11) / 0.05) ** 2)


def marked(info, spikes, names="spike", seed=0):
    """Return a spike every 1.5 s, marked up to 20 ms off. Each is a list of (map, delay)."""
    rng, peaks = np.random.default_rng(seed), 2 + 1.5 * np.arange(len(spikes))
    times = np.arange((peaks[-1] + 2) * SFREQ) / SFREQ
    data = 8e-6 * rng.standard_normal((64, len(times)))
    for peak, parts in zip(peaks, spikes, strict=True):
        near = np.abs(times - peak) < 0.4
        for scalp_map, delay in parts:
            data[:, near] += 1e-4 * np.outer(scalp_map, wave(times[near] - peak - delay))
    marks = mne.Annotations(peaks + rng.uniform(-0.02, 0.02, len(peaks)), 0, names)
    return mne.io.RawArray(data, info).set_annotations(marks)


def error(row, site):
    return np.linalg.norm(row[MNI].to_numpy(float) - site)


@pytest.fixture(scope="module")
def two_foci(info, field):
    """Ten left and five large right spikes; mark 4 has none, and the first is at the edge."""
    left, right = [(field(LEFT), 0)], [(2 * field(RIGHT), 0)]
    raw = marked(info, [left, left, right, [], *[left, left, right] * 4])
    raw.annotations.append(0.1, 0, "spike")
    return raw


def trials(counts, sfreq=SFREQ, size=3.0, seed=0):
    """Return trials of white noise with a random map for each kind, their kinds and their lags."""
    rng, kinds = np.random.default_rng(seed), np.repeat(np.arange(len(counts)), counts)
    times, lags = np.arange(-0.6 * sfreq, 0.3 * sfreq) / sfreq, rng.uniform(-0.02, 0.02, len(kinds))
    maps = size * rng.standard_normal((len(counts), 20, 1))[kinds]
    spikes = maps * rng.lognormal(0, 0.25, (len(kinds), 1, 1)) * wave(times - lags[:, None, None])
    return spikes + rng.standard_normal(spikes.shape), kinds, lags


@pytest.mark.parametrize("sfreq", [200.0, 1000.0])
@pytest.mark.parametrize("counts", [[40], [12, 5], [20, 8, 3]])
def test_the_number_of_kinds_comes_from_the_data(counts, sfreq):
    data, kinds, lags = trials(counts, sfreq)
    sorting = sort_spikes(data, round(0.6 * sfreq), sfreq)
    assert_array_equal(sorting.kinds, kinds)
    for kind in range(len(counts)):
        assert np.ptp((sorting.lags / sfreq - lags)[kinds == kind]) < 0.009


def test_noise_is_neither_split_nor_aligned():
    for seed in range(10):
        sorting = sort_spikes(trials([30], size=0, seed=seed)[0], 150, SFREQ)
        assert not (sorting.is_visible or sorting.kinds.any() or sorting.lags.any())


def test_a_few_marks_are_compared_with_random_times():
    def chance(size, seed):
        data = trials([4], size=size, seed=seed)[0]
        return chance_of_marks(data, 150, SFREQ, np.random.default_rng(seed))

    assert 0.3 < np.mean([chance(0, seed) for seed in range(40)]) < 0.7
    assert chance(3, 0) < 0.005


def test_half_rise_is_interpolated():
    courses = np.exp(-0.5 * ((np.arange(100) - np.array([[50], [57.3]])) / 6) ** 2)
    expected = np.array([50, 57.3]) - 6 * np.sqrt(2 * np.log(2))
    assert_allclose(half_rise(courses, slice(48, 70)), expected, atol=0.05)
    assert np.isnan(half_rise(np.ones((1, 10)), slice(2, 8))).all()


def test_best_dipole_is_least_squares():
    rng = np.random.default_rng(0)
    gain, data = rng.standard_normal((9, 30, 3)), rng.standard_normal((1, 9, 4))
    left = [np.linalg.lstsq(gain[:, n], data[0])[1].sum() / np.sum(data**2) for n in range(30)]
    locations, shares = best_dipoles(gain, data, np.zeros((30, 3)))
    assert best_dipoles(gain, data, np.eye(30))[0][0] == -1  # Far places fit the noise as well.
    assert locations[0] == np.argmin(left) and shares[0] == pytest.approx(1 - min(left), 1e-4)


def test_two_foci_under_one_mark(two_foci, tmp_path):
    before = two_foci.get_data()
    result = fit_spikes(two_foci)
    assert_array_equal(two_foci.get_data(), before)
    table, marks = result.to_data_frame(), result.spikes
    for name, site, count in (("spike 1", LEFT, 10), ("spike 2", RIGHT, 5)):
        rows, own = table[table["condition"] == name], marks[marks["condition"] == name]
        assert error(rows.iloc[0], site) < 15 and rows["hemi"].nunique() == 1
        assert rows["n_spikes"].iloc[0] == len(own) == count and rows["lag_ms"].iloc[0] == 0
        assert (own["hemi"] == rows["hemi"].iloc[0]).all() and own["gof"].min() > 50
        peaks = own["time"] + own["shift_ms"] / 1e3
        assert np.abs((peaks - 2 + 0.75) % 1.5 - 0.75).max() < 0.005
    assert_allclose(marks["time"], two_foci.annotations.onset, atol=1 / SFREQ)
    lost = marks["left_out"][marks["condition"].isna()]
    assert lost.to_dict() == {0: "beyond the recording", 4: "unlike any kind"}
    result.fits["spike 2"].save(tmp_path / "a-fit.h5")
    saved = read_fit(tmp_path / "a-fit.h5").to_data_frame()
    assert_frame_equal(saved, result.fits["spike 2"].to_data_frame())
    result.save(tmp_path / "a-fit.zip")
    saved = read_fit(tmp_path / "a-fit.zip")
    assert_frame_equal(saved.to_data_frame(), table)
    assert_frame_equal(saved.spikes, marks)
    assert len(result.plot(show=False).subfigs) == 2


def test_named_kinds_are_never_merged(info, field):
    raw = marked(info, [[(field(LEFT), 0)]] * 12, ["spike A", "spike B"] * 6)
    fits = fit_spikes(raw).fits
    assert list(fits) == ["spike A", "spike B"] and fits["spike A 1"] is fits["spike A"]
    with pytest.raises(KeyError, match="The kinds are 'spike A', 'spike B'"):
        fits["spike A 2"]


@pytest.mark.parametrize("window", [{}, dict(tmin=-0.1, tmax=0.1)])
def test_the_weak_leader_comes_first(info, field, window):
    raw = marked(info, [[(field(FRONT) / 3, -0.02), (field(LEFT), 0)]] * 20)
    table = fit_spikes(raw, **window).to_data_frame()
    follower = table.loc[min(table.index, key=lambda row: error(table.loc[row], LEFT))]
    assert error(table.iloc[0], FRONT) < 20
    assert abs(follower["lag_ms"] - 20) < 4 and 0 < follower["lag_error_ms"] < 3


@pytest.mark.filterwarnings("ignore:.x. has only 1 spike")
def test_one_mark_epochs_and_an_average(info, field):
    raw = marked(info, [[(field(LEFT), 0)]] * 6, "x")
    epochs = mne.Epochs(raw, tmin=-0.2, tmax=0.5, preload=True)
    for inst, event in ((raw.copy().crop(0, 3), "x"), (epochs, None), (epochs.average(), None)):
        (fit,) = fit_spikes(inst, event=event).fits.values()
        assert error(fit.to_data_frame().iloc[0], LEFT) < 20
    with pytest.raises(ValueError, match="no marks of spikes. Its annotations: 'x'"):
        fit_spikes(raw)
    with pytest.raises(ValueError, match="no marks of spikes. Its annotations: none"):
        fit_spikes(raw.copy().set_annotations(None), event="spike")
    with pytest.raises(ValueError, match="1 beyond the recording"):
        fit_spikes(raw.copy().crop(1.8, 3), event="x")


def test_a_forward_of_the_other_hemisphere_is_doubted(info, field):
    whole = make_template_forward(info)
    label = mne.Label(whole["src"][0]["vertno"], hemi="lh", subject="fsaverage")
    forward = mne.forward.restrict_forward_to_label(whole, label)
    raw = marked(info, [[(field(RIGHT), 0)]] * 10)
    with pytest.warns(RuntimeWarning) as caught:
        fit = fit_spikes(raw, forward).fits["spike"]
    assert re.search("source space cannot explain.*on the right", fit.doubt)
    assert fit.doubt in [str(warning.message) for warning in caught] and not fit.outlier_channels
    # A source that it does hold is not doubted, even beside a bad electrode on the other side.
    epochs = mne.Epochs(marked(info, [[(field(LEFT), 0)]] * 10), tmin=-0.5, tmax=0.1, preload=True)
    evoked = epochs.average()
    evoked.data[info.ch_names.index("T8")] += 2e-4 * wave(evoked.times + 0.01)
    assert not fit_sources(evoked, forward, tmin=-0.04, tmax=0.03).doubt


def test_real_spikes_are_left_temporal(shared):
    result = fit_spikes(shared.spike_epochs())
    first = result.to_data_frame().iloc[0]
    assert "rh" not in set(result.spikes["hemi"]) and result.spikes["gof"].notna().all()
    assert first["hemi"] == "lh" and first["lobe"] == "temporal"


def test_a_single_real_spike_gets_a_row_and_a_warning(shared):
    with pytest.warns(RuntimeWarning, match="only 1 spike.*even on the other side"):
        table = fit_spikes(shared.spike_epochs()[0]).to_data_frame()
    assert table["hemi"][0] == "lh"


def seizure(info, field, spread=3.0, freq=7.0):
    """Return a rhythm that starts on the left at 20 s and slows, and a later, larger right one."""
    times = np.arange(28 * SFREQ) / SFREQ - 20
    phase = 2 * np.pi * freq * (times - times**2 / 60)
    data = 8e-6 * np.random.default_rng(0).standard_normal((64, len(times)))
    data += 3e-5 * np.outer(field(LEFT), (times > 0) * np.sin(phase))
    data += 9e-5 * np.outer(field(RIGHT), (times > spread) * np.cos(phase))
    return mne.io.RawArray(data, info)


@pytest.mark.parametrize("freq", [2.5, 7.0, 18.0])
def test_a_seizure_gives_its_band_and_later_spread_has_no_effect(info, field, freq):
    raw = seizure(info, field, freq=freq)
    fit = fit_seizure(raw, onset=20)
    table, settings = fit.to_data_frame(), fit.settings
    assert 0.5 * freq < settings["fmin"] < 0.95 * freq < settings["fmax"] < 1.5 * freq
    assert error(table.iloc[0], LEFT) < 15 and (table["hemi"] == "lh").all()
    assert abs(table["peak_freq"][0] / freq - 0.95) < 0.1
    cropped = fit_seizure(raw.crop(0, 23), onset=20)
    assert all(cropped.settings[key] == settings[key] for key in ("fmin", "fmax", "tmin", "tmax"))
    assert error(cropped.to_data_frame().iloc[0], table.loc[0, MNI].to_numpy(float)) < 8


def test_a_seizure_leads_with_its_earliest_source(info, field):
    table = fit_seizure(seizure(info, field, spread=1.5), onset=20).to_data_frame()
    assert error(table.iloc[0], LEFT) < 15 and "rh" in set(table["hemi"])


def test_a_broad_rise_is_fitted_with_a_warning(info, field):
    noise = np.random.default_rng(1).standard_normal((65, 6000))
    data = 8e-6 * noise[:64] + 1e-4 * np.outer(field(LEFT), noise[64] * (np.arange(6000) >= 5000))
    with pytest.warns(RuntimeWarning, match="rises at most frequencies"):
        table = fit_seizure(mne.io.RawArray(data, info), onset=20).to_data_frame()
    assert error(table.iloc[0], LEFT) < 20


def test_seizures_that_cannot_be_fitted(info, field):
    raw = seizure(info, field)
    with pytest.warns(RuntimeWarning) as caught:
        assert fit_seizure(raw, onset=12, duration=3).to_data_frame().empty
    assert any("No rhythm after 12 s" in str(warning.message) for warning in caught)
    for options, message in (
        (dict(onset=1), "only 1 s of unbroken, good data before it"),
        (dict(onset=27.5), "Only 0.5 s of good data follow"),
        (dict(onset=400), "beyond the recording's 28 s"),
        (dict(onset=20, fmin=4), "both fmin and fmax"),
    ):
        with pytest.raises(ValueError, match=message):
            fit_seizure(raw, **options)


def test_command_on_spikes(two_foci, tmp_path, capsys):
    two_foci.save(tmp_path / "a_raw.fif")
    assert main(["fit", str(tmp_path / "a_raw.fif"), "--out", str(tmp_path)]) == 0
    first = pd.read_csv(tmp_path / "sources.csv").groupby("condition").first()
    assert first["hemi"].to_dict() == {"spike 1": "lh", "spike 2": "rh"}
    assert len(pd.read_csv(tmp_path / "spikes.csv")) == len(two_foci.annotations)
    assert re.search(r"spike 2: 5 spikes.*(-rh|right)", capsys.readouterr().out)
    image = nib.load(tmp_path / "fits/a_raw/spike_2-probability.nii.gz")
    voxel = np.unravel_index(np.asarray(image.dataobj).argmax(), image.shape)
    assert error(first.loc["spike 2"], nib.affines.apply_affine(image.affine, voxel)) < 1


def test_sessions_of_spikes_keep_the_window_of_spikes(two_foci, tmp_path):
    two_foci.save(file := tmp_path / "a_raw.fif")
    with pytest.warns(RuntimeWarning):  # They are two kinds.
        cohort = fit_cohort({"plain": file, "sessions": {"pre": file}}, method="dspm")
    plain, sessions = (own["mean_nam"].to_numpy() for _, own in cohort.table.groupby("subject"))
    assert_allclose(sessions, plain)


def test_command_on_seizures(info, field, tmp_path, capsys):
    raw = seizure(info, field).set_annotations(mne.Annotations([1, 20], 0, "onset"))
    raw.save(tmp_path / "a_raw.fif")
    line = ["fit", str(tmp_path / "a_raw.fif"), "--out", str(tmp_path), "--seizure", "onset"]
    assert main([*line, "--group"]) == 1
    assert main(line) == 0
    first = pd.read_csv(tmp_path / "sources.csv").iloc[0]
    assert first["condition"] == "onset 2" and error(first, LEFT) < 15
    assert "'onset 1' has no result" in capsys.readouterr().err


def test_each_condition_is_summarised_by_its_own_strongest_source(info, field, tmp_path, capsys):
    spikes = [[(field(LEFT), 0.1)], [(field(RIGHT) / 2, 0.1)]] * 8
    marked(info, spikes, ["tone", "light"] * 8).save(tmp_path / "a_raw.fif")
    line = ["fit", str(tmp_path / "a_raw.fif"), "--out", str(tmp_path), "--tmax", "0.14"]
    assert main([*line, "--tmin", "0.06"]) == 0
    printed = capsys.readouterr().out
    assert re.search(r"tone: .*(-lh|left)", printed) and re.search(r"light: .*(-rh|right)", printed)
