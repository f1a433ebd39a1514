"""The sources of a group's effect, and of its rhythms."""

import mne
import numpy as np
import pandas as pd
import pytest
from labs import HAND, SFREQ, TIMES, WAVE, dipole, eeg_info, error_mm, noise
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from mne_sparse import fit_group, fit_group_rhythms, read_fit, read_zones
from mne_sparse._report.methods_text import methods_text
from mne_sparse._solvers.types import Geometry, Source
from mne_sparse._stats.scan import Scan

BACK, EFFECT = (15, -90, 10), ("odd", "usual")
LATE = np.exp(-0.5 * ((TIMES - 0.2) / 0.03) ** 2)


def people(n_subjects, size, seed=0):
    """Both conditions have a motor response. An occipital source rises in one, and falls in one."""
    subjects = {}
    for name in range(n_subjects):
        subjects[name], own = [], noise(2, 19, len(TIMES), seed=[seed, name])
        for condition, sign, part in zip(EFFECT[::-1], (-0.5, 0.5), own, strict=True):
            data = np.outer(dipole()[0], WAVE) + sign * size * np.outer(dipole(near=BACK)[0], LATE)
            subjects[name].append(
                mne.EvokedArray(data + 1e-6 * part, eeg_info(), TIMES[0], condition)
            )
    return subjects


def test_an_effect_with_a_generator_of_its_own(tmp_path):
    subjects = people(10, 0.5)
    with pytest.warns(RuntimeWarning, match=r"differ on the scalp.*effect=\('odd', 'usual'\)"):
        fit_group(subjects, tmin=0).contrast(*EFFECT)
    group = fit_group(subjects, tmin=0, effect=EFFECT, extent=False)  # A patch's moment is larger.
    table = group.to_data_frame()
    assert error_mm(table, dipole(near=BACK)[1]) < 20 and group.conditions == list(EFFECT)
    assert table.p_value[0] == 2 / 2**10 and (table.p_value[1:] > 0.05).all()
    difference = np.diff(-group.time_courses.mean(0)[:, 0], axis=0)[0]
    assert_allclose(difference, np.sign(table.moment_nam[0]) * 20e-9 * LATE[TIMES >= 0], atol=1e-8)
    assert group.test("condition").p_value[0] < 0.01 and table.explained[0] > 30
    group.save(tmp_path / "a.h5")
    assert_frame_equal(read_fit(tmp_path / "a.h5").to_data_frame(), table)
    assert any(axes.get_title().startswith("Model") for axes in group.plot().axes)


@pytest.mark.parametrize(
    "options",
    [
        dict(seeds=[HAND, BACK]),
        dict(method="eloreta"),
        dict(method="sloreta", loose=0.2),
        dict(method="lpiss"),
        dict(method="zone_sbl"),
    ],
    ids=str,
)
def test_an_effect_at_seeds_or_by_another_method_has_one_p_value(options, tmp_path):
    fitted = fit_group(people(7, 1), tmin=0.1, effect=EFFECT, **options)
    fitted.save(tmp_path / "a.h5")
    group = read_fit(tmp_path / "a.h5")
    table, row = group.to_data_frame(), int("seeds" in options)
    assert error_mm(table[row:], dipole(near=BACK)[1]) < 30 and table.p_value[row] == 2 / 2**7
    assert group.settings["method"] == options.get("method", "robust_l0")
    for tests in (group.contrast(*EFFECT), group.test("condition")):
        assert tests.groupby("source").p_value.min().tolist() == table.p_value.tolist()
        assert tests.tmin[0] < 0.2 < tests.tmax[0] and tests.name[0] == table.name[row]
    if "seeds" in options:
        assert len(table) == 2 and error_mm(table, dipole()[1]) < 0.1 and table.p_value[0] > 0.05
        assert "at MNI -40, -20, 55 mm" in methods_text(group)[0]
    if options.get("method") == "eloreta":
        at_peak = group.stc.data[np.concatenate(group.stc.vertices) == table.vertex[0]]
        mean = -np.diff(group.time_courses.mean(0)[:, 0], axis=0)
        assert len(group.stc.data) == 5124 and np.abs(at_peak - mean).max(1).min() < 0.1 * np.ptp(
            mean
        )


def test_noise_gives_no_significant_row_and_no_inflated_time_course():
    """A field fitted to the subjects' noise would give every subject a share of it."""
    ratios = []
    for seed in range(3):
        with pytest.warns(RuntimeWarning, match="effect is not significant"):
            group = fit_group(people(8, 0, seed), tmin=0, effect=EFFECT, extent=False, max_iter=30)
        courses = np.diff(group.time_courses[:, :, 0], axis=1)[:, 0]
        ratios.append(np.mean(courses.mean(0) ** 2) / np.mean(courses.var(0, ddof=1) / 8))
        assert group.contrast(*EFFECT).p_value.min() >= group.to_data_frame().p_value.min() > 0.05
    assert np.mean(ratios) < 1.3


def test_the_scan_is_exact_and_a_source_borrows_no_p_value():
    rng, times = np.random.default_rng(0), np.arange(12) / 100
    gain, positions = rng.standard_normal((10, 60)), 0.1 * rng.random((20, 3))
    head = Geometry(positions=positions, axes=np.tile(np.eye(3), (20, 1, 1)), midline=np.eye(4)[0])
    parts = rng.standard_normal((6, 10, 12)).cumsum(2) * np.arange(1, 7)[:, None, None]
    signs = 1 - 2 * (np.arange(32)[:, None] >> np.arange(6) & 1)
    p_values = [Scan.of(parts * s[:, None, None], times, gain, head).p_value() for s in signs]
    assert_allclose(sorted(p_values), np.arange(1, 33) / 32)
    seeds = [np.array([3]), np.arange(5, 9)]
    scans = (Scan.of(parts * s[:, None, None], times, gain, head, seeds) for s in signs)
    assert_allclose(sorted(scan.p_value() for scan in scans), np.arange(1, 33) / 32)

    fields = gain[:, [0, 3]] @ [[1, 1], [0.7, 0]]
    parts = rng.standard_normal((10, 10, 12)) + np.outer(fields[:, 1], np.hanning(12))
    sources = tuple(Source(i, np.array([i])) for i in range(2))
    p_values = Scan.of(parts, times, gain, head).source_p_values(fields, sources)
    assert p_values[1] < 0.01 and p_values[0] > 0.05


def test_sessions_are_conditions_and_bad_effects_are_named():
    subjects = {n: dict(zip(("pre", "post"), own, strict=True)) for n, own in people(3, 1).items()}
    with pytest.warns(RuntimeWarning, match="p = 0.25"):
        group = fit_group(subjects, tmin=0, effect=("post", "pre"), extent=False, max_iter=30)
    assert group.conditions == ["post", "pre"] and group.to_data_frame().p_value.min() == 0.25
    for effect, message in [("post", "two different"), (("post", "mid"), "no condition 'mid'")]:
        with pytest.raises(ValueError, match=message):
            fit_group(subjects, effect=effect)


def rest(seed, size, seconds=20):
    time = np.arange(seconds * SFREQ) / SFREQ
    alpha = np.sin(2 * np.pi * 10 * time + 0.05 * noise(len(time), seed=seed).cumsum())
    data = size * np.outer(dipole(near=BACK)[0], alpha) + 2e-6 * noise(19, len(time), seed=seed)
    return mne.io.RawArray(data, eeg_info())


@pytest.mark.parametrize("effect", [("closed", "open"), None])
def test_a_rhythm_in_two_states_and_two_groups(effect, tmp_path):
    sizes = np.repeat([4.0, 2.0], 5)
    subjects = {
        f"s{i}": {"open": rest(i, 1, 30), "closed": rest(99 + i, size)}
        for i, size in enumerate(sizes)
    }
    subjects["s0"]["open"].info["bads"] = ["Cz"]
    subjects["s1"]["open"].save(tmp_path / "open_raw.fif")
    subjects["s1"]["open"] = tmp_path / "open_raw.fif"
    subjects["lost"] = {"open": subjects["s0"]["open"], "closed": tmp_path / "none_raw.fif"}
    with pytest.warns(RuntimeWarning, match="1 of 11 subjects failed"):
        group = fit_group_rhythms(subjects, fmin=8, fmax=13, effect=effect)
    table, closed = group.to_data_frame(), group.conditions.index("closed")
    assert error_mm(table, dipole(near=BACK)[1]) < 20 and error_mm(table, HAND) > 50
    assert table.p_value[0] < 0.01 and table.prevalence[0] == 1 and table.change_db[0] > 3
    assert table.peak_freq[0] == pytest.approx(10, abs=0.5) and list(group.failures) == ["lost"]
    gains = np.diff(10 ** (group.power[4:6, :, 0] / 10), axis=1)
    assert gains[0] / gains[1] == pytest.approx((4**2 - 1) / (2**2 - 1), rel=0.1)
    assert_allclose(group.power[:, closed, 0], 10 * np.log10((40 * sizes) ** 2 / 2), atol=5)
    data = pd.DataFrame({"group": [*"aaaaabbbbb"]}, group.subjects)
    group.save(tmp_path / "a.h5")
    back = read_fit(tmp_path / "a.h5")
    terms = back.test("condition * group", data).query("source == 0").set_index("term")
    assert terms.p_value.max() < 0.05
    assert terms.estimate_db["condition:group"] == pytest.approx(6 - 12 * closed, abs=0.7)
    assert len(back.plot(groups=data["group"]).legends[0].texts) == 2


def test_four_people_get_rows_without_a_p_value_and_a_fall_has_its_colour():
    subjects = [{"open": rest(i, 1), "closed": rest(99 + i, 3)} for i in range(4)]
    with pytest.warns(RuntimeWarning, match="p_value is NaN"):
        group = fit_group_rhythms(subjects, fmin=8, fmax=13, effect=("open", "closed"))
    table = group.to_data_frame()
    assert error_mm(table, dipole(near=BACK)[1]) < 20 and table.p_value.isna().all()
    assert table.change_db[0] == pytest.approx(20 * np.log10(1 / 3), abs=3)
    figure = group.plot()
    assert any("Power falls" in text.get_text() for axes in figure.axes for text in axes.texts)


def test_a_rhythm_at_seeds():
    subjects = [{"open": rest(i, 1), "closed": rest(99 + i, 3)} for i in range(7)]
    options = dict(fmin=8, fmax=13, effect=("closed", "open"))
    table = fit_group_rhythms(subjects, seeds=[HAND, BACK], **options).to_data_frame()
    table = table[table.kind != "widespread"]
    assert len(table) == 2 and error_mm(table, dipole()[1]) < 0.1 and table.p_value[1] < 0.05
    assert abs(table.change_db[0]) < 3 < 8 < table.change_db[1]
    zones = [zone.name for zone in read_zones()]
    with pytest.raises(ValueError, match="68 places.*at most.*zone_signals"):
        fit_group_rhythms(subjects[:2], seeds=zones, **options)


def test_states_that_differ_only_in_length_and_channels_have_no_source():
    subjects = [{"a": rest(i, 1, 12), "b": rest(99 + i, 1, 40)} for i in range(8)]
    for own in subjects:
        own["a"].info["bads"] = ["O2"]
    with pytest.warns(RuntimeWarning, match="No change in band power"):
        group = fit_group_rhythms(subjects, fmin=8, fmax=13, effect=("a", "b"))
    assert group.power.shape == (8, 2, 0) and group.test("condition").empty
