"""Changes in band power."""

import re
import runpy
import tracemalloc
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mne_sparse
from mne_sparse import fit_rhythms
from mne_sparse._solvers.default import config

pytestmark = pytest.mark.filterwarnings("ignore:No change in band power")
BAND, SFREQ, PLACES = dict(fmin=8, fmax=13), 100, [500, 1000]
XYZ = ["x_m", "y_m", "z_m"]


@pytest.fixture(scope="module")
def make(sphere_info, sphere_forward):
    """Return ``make(seconds, {source: RMS moment}) -> Raw``; the sources have 10 and 11.5 Hz."""
    info = mne.create_info(sphere_info.ch_names, SFREQ, "eeg").set_montage("biosemi64")
    gain = sphere_forward["sol"]["data"]

    def make(seconds, sources=(), seed=0):
        rng, n_times = np.random.default_rng(seed), round(seconds * SFREQ)
        data = gain[:, 5::31] @ rng.standard_normal((gain[:, 5::31].shape[1], n_times))
        data = 1e-5 * (data / data.std() + 0.3 * rng.standard_normal(data.shape))
        for source, moment in dict(sources).items():
            phase = 2 * np.pi * (10 + 1.5 * source) / SFREQ + 0.05 * rng.standard_normal(n_times)
            data += np.outer(gain[:, 3 * PLACES[source]], moment * 2**0.5 * np.sin(phase.cumsum()))
        return mne.io.RawArray(data, info)

    return make


def cut(raw, seconds=1.0):
    return mne.make_fixed_length_epochs(raw, seconds, preload=True)


def errors_mm(fit, forward, sources):
    found = fit.to_data_frame().sort_values("peak_freq")[XYZ].to_numpy()
    return 1e3 * np.linalg.norm(found - forward["source_rr"][np.take(PLACES, sources)], axis=1)


@pytest.fixture(scope="module")
def both(make, sphere_forward):
    active, control = make(60, {0: 1e-7}), make(40, {1: 1e-7}, seed=1)
    return active, fit_rhythms(active, sphere_forward, control=control, **BAND)


def test_a_rise_and_a_fall_in_one_fit(both, sphere_forward):
    table = both[1].to_data_frame().sort_values("peak_freq")
    assert errors_mm(both[1], sphere_forward, [0, 1]).max() < 1
    assert_allclose(table.peak_freq, [10, 11.5])
    assert_allclose(table.change_nam, [100, -100], rtol=0.15)
    weights = 1e9 * both[1].stc.data[:, 0] / table.change_nam  # Each row's chance of existing.
    assert (table.confidence - 0.01 < weights).all() and (weights < 1.001).all()
    assert table.change_db.iloc[0] > 3 > -3 > table.change_db.iloc[1] and table.p_value.max() < 0.02


@pytest.mark.parametrize("moment", [1e-6, 3e-6])
@pytest.mark.parametrize("reference", ["control", "flanks"])
def test_a_rhythm_that_dwarfs_the_noise_does_not_cancel_itself(
    make, sphere_forward, moment, reference
):
    control = make(40, seed=1) if reference == "control" else None
    active, changes = make(40, {0: moment}), []
    for rng in range(5):
        fit = fit_rhythms(active, sphere_forward, control=control, rng=rng, **BAND)
        assert errors_mm(fit, sphere_forward, [0]).min() < 1
        changes.append(fit.to_data_frame().change_nam[0])
    assert_allclose(np.median(changes), 1e9 * moment, rtol=0.15)


def test_apply_gives_each_sources_signed_rhythm(both):
    raw, fit = both
    courses = fit.apply(raw).data
    power, freqs = mne.time_frequency.psd_array_welch(courses, SFREQ, 8, 13, n_fft=200)
    assert len(courses) == 2 and freqs[power[0].argmax()] == 10 and courses[0].min() < -1e-7
    trials = np.array([stc.data for stc in fit.apply(cut(raw))])
    assert_allclose(np.hstack(trials), courses, atol=1e-18)


def test_saved_whole_and_drawn(both, tmp_path):
    raw, fit = both
    fit.save(tmp_path / "a.h5")
    back = mne_sparse.read_fit(tmp_path / "a.h5")
    assert isinstance(back, mne_sparse.RhythmFit) and repr(back) == repr(fit)
    assert_frame_equal(back.to_data_frame(), fit.to_data_frame())
    assert_array_equal(back.apply(raw).data, fit.apply(raw).data)
    assert (back.settings, back.assumptions) == (fit.settings, fit.assumptions)
    titles = [axes.get_title() + axes.get_title("left") for axes in back.plot().axes]
    assert sum("dB" in title for title in titles) == 2 and "Fitted change" in titles


@pytest.mark.parametrize("kind", ["neighbours", "baseline", "epochs", "csd", "csd alone"])
def test_every_input_and_reference(make, sphere_forward, kind):
    active, quiet = make(60, {0: 1e-7}), make(60, seed=1)
    if kind == "baseline":
        data = np.concatenate(
            [cut(quiet, 0.6).get_data()[:40], cut(active, 1.4).get_data()[:40]], 2
        )
        options = dict(inst=mne.EpochsArray(data, active.info, tmin=-0.6), baseline=(None, -0.01))
    elif kind.startswith("csd"):
        a, b = (
            mne.time_frequency.csd_fourier(cut(x).apply_baseline((None, None)), 3, 20)
            for x in (active, quiet)
        )
        options = dict(inst=a, control=b if kind == "csd" else None, info=active.info)
    else:
        options = (
            dict(inst=cut(active), control=cut(quiet, 2)) if kind == "epochs" else dict(inst=active)
        )
    fit = fit_rhythms(forward=sphere_forward, **options, **BAND)
    is_sure = fit.to_data_frame().sort_values("peak_freq").confidence >= 0.7
    assert errors_mm(fit, sphere_forward, [0])[is_sure].max() < 13
    sure = fit.to_data_frame().query("confidence >= 0.7")
    assert sure.change_nam.item() == pytest.approx(100, rel=0.25)


def test_no_change_with_unequal_data_whose_level_wanders(make, sphere_forward):
    alarms = 0
    for seed in range(20):
        data = cut(make(50, {0: 5e-8}, seed)).get_data()
        data *= np.random.default_rng(seed).lognormal(0, 0.4, (50, 1, 1))
        trials = mne.EpochsArray(data, make(1).info)
        alarms += (
            len(fit_rhythms(trials[:10], sphere_forward, control=trials[10:], **BAND).stc.data) > 0
        )
    assert alarms <= 2


@pytest.mark.parametrize("reference", ["baseline", "control", "neighbours"])
def test_a_short_reference_feigns_no_change(make, sphere_forward, reference):
    for seed in range(3):
        trials = mne.EpochsArray(cut(make(90, seed=seed), 3).get_data(), make(1).info, tmin=-0.6)
        short = dict(
            baseline=dict(baseline=(None, -0.01)), control=dict(control=cut(make(20, seed=9), 0.6))
        )
        assert not len(
            fit_rhythms(trials, sphere_forward, **short.get(reference, {}), **BAND).stc.data
        )


def test_bad_spans_are_left_out(make, sphere_forward):
    raw = make(60, {0: 1e-7})
    raw[:, 2000:3000] = np.nan
    raw.set_annotations(mne.Annotations(20, 10, "BAD_lost")).crop(3)
    assert errors_mm(fit_rhythms(raw, sphere_forward, **BAND), sphere_forward, [0]).max() < 13


def test_muscle_on_one_electrode_is_named_and_is_no_source(make, sphere_forward):
    active, row = make(60, {0: 2e-7}), 14
    active[row] = active.get_data(row) + 2e-5 * np.random.default_rng(5).standard_normal(6000)
    fit = fit_rhythms(active, sphere_forward, control=make(60, seed=1), **BAND)
    assert fit.outlier_channels == [active.ch_names[row]]
    assert errors_mm(fit, sphere_forward, [0]).max() < 1


def test_bad_input_is_named(make, sphere_forward):
    raw = make(30)
    for message, inst, options in [
        ("outside that of the data", raw, dict(fmin=45, fmax=60)),
        ("fmin < fmax", raw, dict(fmin=13, fmax=8)),
        ("Too little data", make(5), BAND),
        ("Too little data", cut(raw, 0.2), dict(control=cut(raw, 0.2), **BAND)),
        ("not both", raw, dict(control=raw, baseline=(0, 10), **BAND)),
        ("overlaps the window", raw, dict(baseline=(0, 15), tmin=10, **BAND)),
        ("pass the trials", cut(raw).average(), BAND),
        ("no option joint", raw, dict(joint=False, **BAND)),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fit_rhythms(inst, sphere_forward, **options)


@pytest.mark.parametrize("subject", [2, 79])
def test_closing_the_eyes_raises_posterior_alpha(shared, subject):
    closed = shared.rest_raw(subject)
    fit = fit_rhythms(closed, control=shared.rest_raw(subject, "open"), extent=False, **BAND)
    best = fit.to_data_frame().iloc[0]
    assert best.mni_y < -50 and best.change_db > 0
    assert not [name for name in fit.outlier_channels if name.startswith(("O", "PO"))]
    pieces = cut(closed, 2)
    assert fit_rhythms(pieces[::2], control=pieces[1::2], **BAND).to_data_frame().empty


def like(raw, data=None):
    """Return the data with no record of what was done to them."""
    info = mne.create_info(raw.ch_names, SFREQ, "eeg").set_montage("biosemi64")
    return mne.io.RawArray(raw.get_data() if data is None else data, info)


def told(fit):
    return " ".join(fit.assumptions)


@pytest.mark.parametrize(("overlap", "n_used"), [(0, 30), (1, 30), (1.5, 30), (0.2, 33)])
def test_overlapping_trials_are_not_counted_twice(make, sphere_forward, overlap, n_used):
    def trials(seed):  # Their events say nothing, and each has lost its own mean.
        data = mne.make_fixed_length_epochs(make(60, seed=seed), 2, overlap=overlap).get_data()
        return mne.EpochsArray(data, make(1).info, baseline=(None, None))

    fit = fit_rhythms(trials(0), sphere_forward, control=trials(1), **BAND)
    assert fit.to_data_frame().empty and fit.settings["n_pieces"] == [n_used, n_used]
    assert ("overlap" in told(fit)) == (overlap >= 1)


def test_interpolation_in_one_recording_leaves_only_the_true_source(make, sphere_forward):
    control = make(60, seed=1)
    control.info["bads"] = ["Fp1", "P4"]
    control.interpolate_bads(origin=(0, 0, 0.04))
    fit = fit_rhythms(make(60, {0: 1e-7}), sphere_forward, control=control, **BAND)
    assert errors_mm(fit, sphere_forward, [0]).max() < 13
    assert "both recordings: Fp1, P4. In control" in told(fit)


def test_a_component_removed_from_one_recording_is_removed_from_both(make, sphere_forward):
    field, raws = sphere_forward["sol"]["data"][:, 900], [make(60, seed=seed) for seed in (0, 1)]
    blinks = 1e-6 * np.random.default_rng(2).standard_normal((2, 6000))
    inst, data = (r.get_data() + np.outer(field, b) for r, b in zip(raws, blinks, strict=True))
    unmixing = np.linalg.solve(np.cov(data), field)
    control = like(raws[1], data - np.outer(field, unmixing @ data / (unmixing @ field)))
    with pytest.warns(RuntimeWarning, match="Only control lacks 1 spatial pattern"):
        fit = fit_rhythms(like(raws[0], inst), sphere_forward, control=control, **BAND)
    assert fit.to_data_frame().empty


def test_a_filter_that_the_data_do_not_record(make, sphere_forward):
    inst, control = make(60, {0: 1e-7}), like(make(60, seed=1).filter(None, 11))
    with pytest.warns(RuntimeWarning, match="filtered differently"):
        fit = fit_rhythms(inst, sphere_forward, control=control, **BAND)
    assert errors_mm(fit, sphere_forward, [0]).max() < 13
    notched = like(control, make(60, seed=1).notch_filter(30, notch_widths=1).get_data())
    with pytest.warns(RuntimeWarning, match="filtered differently, near 30 Hz"):
        fit = fit_rhythms(inst, sphere_forward, control=notched, fmin=25, fmax=35)
    assert fit.to_data_frame().empty
    with pytest.raises(ValueError, match="filtered differently.*Filter both alike"):
        fit_rhythms(inst, sphere_forward, control=control, fmin=15, fmax=25)
    with pytest.raises(ValueError, match="shows a filter.*Give a control"):
        fit_rhythms(control, sphere_forward, fmin=8, fmax=11)


def test_another_gain_and_reference_change_nothing(both, make, sphere_forward):
    control = make(40, {1: 1e-7}, seed=1).set_eeg_reference(["Cz"])
    control = like(control, 3 * control.get_data())
    with pytest.warns(RuntimeWarning, match=r"control has 9\.\d dB more power"):
        fit = fit_rhythms(both[0], sphere_forward, control=control, **BAND)
    assert errors_mm(fit, sphere_forward, [0, 1]).max() < 13
    assert_allclose(fit.to_data_frame().sort_values("peak_freq").change_nam, [100, -100], rtol=0.15)


def test_a_flat_stretch_or_channel_is_no_fall_in_power(make, sphere_forward):
    inst = make(60)
    inst[:, 3050:], inst[5, 1000:] = 0, 0
    with pytest.warns(RuntimeWarning, match="flat"):
        fit = fit_rhythms(inst, sphere_forward, control=make(60, seed=1), **BAND)
    assert fit.to_data_frame().empty
    assert "15 of the 30 segments of inst" in told(fit) and f": {inst.ch_names[5]}." in told(fit)


@pytest.mark.parametrize("mark", ["-99", "DC Correction", "Recording paused", "boundary"])
def test_no_segment_crosses_a_splice(make, sphere_forward, mark):
    raw = make(20).set_annotations(mne.Annotations(np.arange(3, 20, 3), 0, mark))
    assert fit_rhythms(raw, sphere_forward, **BAND).settings["n_pieces"] == [7, 7]


def test_long_epochs_take_memory_in_proportion(make, sphere_forward):
    info = mne.create_info(make(1).ch_names, 250, "eeg").set_montage("biosemi64")
    data = 1e-5 * np.random.default_rng(0).standard_normal((2, 5, 64, 7500))
    inst, control = (mne.EpochsArray(own, info) for own in data)
    tracemalloc.start()
    fit_rhythms(inst, sphere_forward, control=control, fmin=30, fmax=45)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * data.nbytes


def test_a_rhythm_has_its_own_prior_on_discs(arena, shared, monkeypatch):
    from simulated.heads import World

    make_case = runpy.run_path(Path(__file__).parents[1] / "benchmarks/rhythms.py")["make_case"]
    cases = [make_case("alpha", seed, World()) for seed in range(1000, 1004)]

    def n_points():
        fits = [fit_rhythms(a, head.forward, control=b, **BAND) for a, b, head, _ in cases]
        return sum(fit.to_data_frame().kind[0] == "point" for fit in fits)

    assert n_points() <= 2
    monkeypatch.setattr(config, "CONFIG", replace(config.CONFIG, rhythm_disc_share=1e-12))
    assert n_points() == 4


def test_recordings_are_compared_on_the_channels_that_they_share(make, sphere_forward):
    closed, opened = make(40, {0: 50e-9}).drop_channels("T7"), make(40, seed=1).drop_channels("F8")
    with pytest.warns(RuntimeWarning, match="F8, T7"):
        fit = fit_rhythms(closed, sphere_forward, control=opened.rename_channels(str.upper), **BAND)
    assert fit.settings["n_channels"] == 62 and errors_mm(fit, sphere_forward, [0]).min() < 15


@pytest.mark.parametrize("sources", [{}, {0: 30e-9}])
def test_electrodes_with_other_gains(make, sphere_forward, sources):
    raw, gains = make(60, sources), np.random.default_rng(0).normal(1, 0.15, (64, 1))
    raw = mne.io.RawArray(gains * raw.get_data(), raw.info)
    fit = fit_rhythms(raw, sphere_forward, control=make(60, seed=1), **BAND)
    assert any("gains differ" in line for line in fit.assumptions)
    sure = fit.to_data_frame().query("confidence >= 0.7")[XYZ].to_numpy(float)
    errors = 1e3 * np.linalg.norm(sure - sphere_forward["source_rr"][PLACES[0]], axis=1)
    assert len(errors) == len(sources) and (errors < 15).all()


@pytest.mark.filterwarnings("ignore:At all frequencies")
@pytest.mark.parametrize("common_db", [0, 20])
def test_large_gains_before_a_new_reference_are_no_rhythm(make, sphere_forward, common_db):
    control, alarms = make(60, seed=100).set_eeg_reference(), 0
    for seed in range(6):
        raw, gains = make(60, seed=seed), np.random.default_rng(seed).normal(1, 0.2, (64, 1))
        gains *= 10 ** (common_db / 20) / np.median(gains)
        raw = mne.io.RawArray(gains * raw.get_data(), raw.info)
        fit = fit_rhythms(raw.set_eeg_reference(), sphere_forward, control=control, **BAND)
        alarms += len(fit.to_data_frame()) > 0
        levels = re.findall(r"control has (\S+) dB", told(fit))
        assert all(abs(float(level) - common_db) <= 0.2 for level in levels)
    assert alarms <= 1
