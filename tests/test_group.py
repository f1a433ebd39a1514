"""One set of sources for a group, and its tests."""

from functools import cache

import joblib
import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import mne_sparse
from mne_sparse import fit_group
from mne_sparse._stats.pooling import Stack

TIMES, PLACES = np.arange(-12, 25) / 125, [500, 1000]
WAVES = np.exp(-0.5 * ((TIMES - np.array([[0.06], [0.13]])) / 0.02) ** 2)
XYZ = ["x_m", "y_m", "z_m"]


@pytest.fixture(scope="module")
def study(sphere_info, sphere_forward):
    """Return ``make(n_subjects)``: each has its own channels, and 40 against 160 trials."""

    def make(n_subjects, moment=25e-9, effect=0.0, seed=0, forward=sphere_forward, places=PLACES):
        rng, subjects = np.random.default_rng(seed), {}
        fields = forward["sol"]["data"][:, 3 * np.array(places)]
        for name in range(n_subjects):
            rows = np.sort(rng.choice(64, 48, replace=False))
            info = mne.create_info([sphere_info.ch_names[i] for i in rows], 125, "eeg")
            subjects[f"s{name}"] = []
            for condition, nave, gain in [("rare", 40, 1 + effect), ("common", 160, 1)]:
                data = moment * fields[rows] * [1, gain] @ WAVES
                data += 5e-6 / nave**0.5 * rng.standard_normal(data.shape)
                subjects[f"s{name}"].append(mne.EvokedArray(data, info, TIMES[0], condition, nave))
        return subjects

    return make


@pytest.fixture(scope="module")
def group(study, sphere_forward):
    return fit_group(study(10, effect=0.5), forward=sphere_forward, tmin=0)


def test_sources_moments_and_the_effect(group, sphere_forward):
    table = group.to_data_frame().sort_values("peak_time")
    assert_allclose(table[XYZ], sphere_forward["source_rr"][PLACES])
    assert (table.prevalence == 1).all() and group.conditions == ["rare", "common"]
    clusters = group.contrast("rare", "common").query("p_value < 0.05")
    cluster = clusters.iloc[0]
    assert set(clusters.source) == {table.index[1]} and cluster.tmin < 0.13 < cluster.tmax
    assert cluster.difference_nam > 0 > group.contrast("common", "rare").difference_nam[0]


def test_a_source_of_two_people_in_ten_is_not_sure(study, sphere_forward):
    """Another sample of people may well have neither of them."""
    subjects, field = study(10), sphere_forward["sol"]["data"][:, 3 * 200]
    for evoked in (*subjects["s0"], *subjects["s1"]):
        rows = [sphere_forward.ch_names.index(name) for name in evoked.ch_names]
        evoked.data += 40e-9 * np.outer(field[rows], np.exp(-0.5 * ((TIMES - 0.1) / 0.01) ** 2))
    sure = fit_group(subjects, forward=sphere_forward, tmin=0).to_data_frame()
    sure = sure.query("confidence >= 0.7").sort_values("peak_time")
    assert_allclose(sure[XYZ], sphere_forward["source_rr"][PLACES])


def mean_courses(group):
    return group.time_courses.mean(0)[:, group.to_data_frame().sort_values("peak_time").index]


def test_the_size_of_the_mean_time_courses(group):
    waves = WAVES[:, TIMES >= 0]
    sizes = np.sum(mean_courses(group) * waves, axis=2) / np.sum(waves**2, axis=1)
    assert_allclose(sizes, 25e-9 * np.array([[1, 1.5], [1, 1]]), atol=5e-9)


def test_the_mean_time_courses(group):
    """Noise alone would leave 5 nA·m. Some subjects' frontal source passes for the eyes."""
    expected = 25e-9 * np.array([[1, 1.5], [1, 1]])[..., None] * WAVES[:, TIMES >= 0]
    assert np.abs(mean_courses(group) - expected).max() < 7.5e-9


def test_on_a_dask_cluster(group, study, sphere_forward):
    distributed = pytest.importorskip("distributed")
    local = dict(
        n_workers=1, processes=False, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    )
    with distributed.Client(**local) as client, distributed.get_task_stream(client) as tasks:
        with joblib.parallel_config(backend="dask"):
            remote = fit_group(study(10, effect=0.5), forward=sphere_forward, tmin=0)
    assert len(tasks.data) == 10
    assert_frame_equal(remote.to_data_frame(), group.to_data_frame(), rtol=1e-3)
    assert_allclose(remote.time_courses, group.time_courses, atol=1e-11)


def test_saved_whole_tidy_and_drawn(group, tmp_path):
    group.save(tmp_path / "a.h5")
    back = mne_sparse.read_fit(tmp_path / "a.h5")
    assert_frame_equal(back.to_data_frame(), group.to_data_frame())
    assert_frame_equal(back.contrast("rare"), group.contrast("rare"))
    assert (back.subjects, back.assumptions) == (group.subjects, group.assumptions)
    back.to_csv(tmp_path / "a.csv")
    rows = pd.read_csv(tmp_path / "a.csv").query(
        "subject == 's3' & condition == 'common' & source == 1"
    )
    assert_allclose(
        rows[["time", "moment_nam"]].T,
        [group.times, 1e9 * group.time_courses[3, 1, 1]],
        rtol=1e-5,
        atol=1e-9,
    )
    panels = [axes for axes in back.plot().axes if axes.get_xlabel() == "Time (ms)"]
    assert len(panels) == 2 and panels[0].get_ylim() == panels[1].get_ylim()
    n_clusters = len(group.contrast("rare", "common").query("p_value < 0.05"))
    assert sum(len(axes.patches) for axes in panels) == n_clusters > 0


def test_a_model_in_a_window_and_a_curve_for_each_group(group):
    people = pd.DataFrame({"group": [*"ab"] * 5, "age": range(10)}, group.subjects)
    table = group.test("condition * group + age", people.iloc[::-1], tmin=0.1, tmax=0.16)
    assert list(table) == [
        "term",
        "source",
        "tmin",
        "tmax",
        "estimate_nam",
        "p_value",
        "comparison",
        "name",
    ]
    assert set(table.term) == {"condition", "group", "age", "condition:group"}
    assert table.tmin.min() > 0.095 and table.tmax.max() < 0.165
    (cluster,) = table.query("p_value < 0.01").itertuples()
    assert cluster.term == "condition" and 6 < cluster.estimate_nam < 12.5
    figure = group.plot(groups=people["group"])
    panel = next(axes for axes in figure.axes if axes.get_xlabel() == "Time (ms)")
    means = [1e9 * group.time_courses[first::2, c, 0].mean(0) for first in (0, 1) for c in (0, 1)]
    assert_allclose([line.get_ydata() for line in panel.lines[:4]], means)


@pytest.mark.filterwarnings("ignore:No source stands out")
def test_a_source_too_weak_for_anyone_is_found_by_all(study, sphere_forward):
    subjects = study(16, moment=1.5e-9, places=[900, 900])
    alone = [mne_sparse.fit_sources(own, sphere_forward, tmin=0)[0] for own in subjects.values()]
    assert sum(len(fit.stc.data) > 0 for fit in alone) <= 2
    found = fit_group(subjects, forward=sphere_forward, tmin=0).to_data_frame()[XYZ]
    assert np.linalg.norm(found.iloc[0] - sphere_forward["source_rr"][900]) < 0.013


@pytest.fixture(scope="module")
def background(study, sphere_forward):
    """Return ``tables(n_subjects, n_studies)``. Each subject has their own ongoing dipoles."""

    @cache
    def tables(n_subjects, n_studies):
        gain, found = sphere_forward["sol"]["data"], []
        for seed in range(n_studies):
            rng, subjects = np.random.default_rng(seed), study(n_subjects, moment=0, seed=seed)
            for evoked in sum(subjects.values(), []):
                rows = [sphere_forward.ch_names.index(name) for name in evoked.ch_names]
                fields = gain[np.ix_(rows, rng.choice(gain.shape[1], 3))]
                waves = rng.standard_normal((3, len(TIMES))).cumsum(1)
                evoked.data += 5e-8 / evoked.nave**0.5 * fields @ waves
            found.append(fit_group(subjects, forward=sphere_forward, tmin=0).to_data_frame())
        return found

    return tables


@pytest.mark.filterwarnings("ignore:No source stands out")
@pytest.mark.parametrize(("n_subjects", "n"), [(3, 12), (5, 6)])
def test_a_small_group_gets_no_source_from_background(background, n_subjects, n):
    assert sum(len(table) > 0 for table in background(n_subjects, n)) <= n / 6


@pytest.mark.filterwarnings("ignore:No source stands out")
def test_three_subjects_are_sure_of_nothing_in_their_background(background):
    assert not any((table.confidence >= 0.7).any() for table in background(3, 12))


@pytest.mark.parametrize("n_subjects", [3, 5])
def test_a_small_group_is_sure_of_what_all_its_subjects_have(study, sphere_forward, n_subjects):
    subjects = study(n_subjects, places=[900, 1000])
    table = fit_group(subjects, forward=sphere_forward, tmin=0).to_data_frame()
    sure = table.query("confidence >= 0.7").sort_values("peak_time")
    assert_allclose(sure[XYZ], sphere_forward["source_rr"][[900, 1000]])


def test_a_source_that_one_of_three_subjects_lacks_is_less_sure(study, sphere_forward):
    subjects, gain = study(3, places=[900, 1000]), sphere_forward["sol"]["data"]
    for evoked in subjects["s2"]:
        rows = [sphere_forward.ch_names.index(name) for name in evoked.ch_names]
        evoked.data -= 25e-9 * np.outer(gain[rows, 3 * 1000], WAVES[1])
    table = fit_group(subjects, forward=sphere_forward, tmin=0).to_data_frame()
    assert_allclose(table[XYZ], sphere_forward["source_rr"][[900, 1000]], atol=0.013)
    assert table.confidence.iloc[1] < 0.9 < table.confidence.iloc[0]


def test_a_loud_and_a_broken_subject_decide_nothing(study, sphere_forward):
    subjects = study(10, effect=0.5) | {"=loud": study(1, 5e-6, places=[200, 300])["s0"]}
    subjects |= {"missing": "none-ave.fif", "half": subjects["s0"][:1]}
    with pytest.warns(RuntimeWarning, match="2 of 13 subjects failed"):
        group = fit_group(subjects, forward=sphere_forward, tmin=0)
    assert set(group.failures) == {"missing", "half"} and "lacks common" in group.failures["half"]
    table = group.to_data_frame()[:2].sort_values("x_m")
    expected = sphere_forward["source_rr"][PLACES]
    assert_allclose(table[XYZ], expected[expected[:, 0].argsort()], atol=0.013)
    assert group.contrast("rare", "common").p_value[0] < 0.05


def test_own_heads_and_sampling_rates_meet_on_fsaverage(study, sphere_info):
    forward = mne_sparse.make_template_forward(sphere_info)
    subjects = study(4, 5e-8, forward=forward, places=[1500, 4000])
    subjects["s0"] = [evoked.resample(250) for evoked in subjects["s0"]]
    own = mne_sparse.make_template_forward(sphere_info, spacing="ico3")
    own = mne.convert_forward_solution(own, surf_ori=True)
    subjects["s1"] = {"evoked": subjects["s1"], "forward": own}
    group = fit_group(subjects, tmin=0, extent=False)
    table = group.to_data_frame().sort_values("peak_time")
    assert np.linalg.norm(table[XYZ] - forward["source_rr"][[1500, 4000]], axis=1).max() < 0.01
    assert_allclose(group.time_courses.max(3), 5e-8, rtol=0.3)
    assert_allclose(group.times, TIMES[TIMES >= 0], atol=1e-9)


@pytest.mark.filterwarnings("ignore:No source stands out")
def test_unequal_trial_counts_bias_peaks_but_not_means(study, sphere_info):
    """The same source in both conditions, of which one has a quarter of the trials."""
    forward = mne_sparse.make_template_forward(sphere_info)
    subjects = study(20, 6e-9, forward=forward, places=[1500, 1500])
    with pytest.warns(RuntimeWarning, match="unequal numbers of trials"):
        cohort = mne_sparse.fit_cohort(subjects, tmin=0, extent=False)
    p_values = {}
    for name in ("moment_nam", "mean_nam"):
        sums = cohort.table.pivot_table(name, "subject", "condition", aggfunc="sum")
        p_values[name] = stats.ttest_rel(sums["rare"], sums["common"]).pvalue
    assert p_values["moment_nam"] < 0.01 and p_values["mean_nam"] > 0.05
    assert fit_group(subjects, tmin=0).contrast("rare", "common").p_value.min() > 0.05


def test_the_stack_gives_back_each_lead_field():
    rng, stack = np.random.default_rng(0), Stack()
    patterns = rng.standard_normal((12, 50))
    gains = [rng.standard_normal((n, 12)) @ patterns for n in (5, 9, 7, 12)]
    for gain in gains:
        stack.add(gain.astype(np.float32))
    assert len(stack.gain) == 12
    for share, gain in zip(stack.shares(), gains, strict=True):
        assert_allclose(share @ stack.gain, gain, atol=1e-3)


def test_bad_requests_are_named(group, study):
    for message, call in [
        ("no condition 'odd'", lambda: group.contrast("odd")),
        ("no label for subjects s1", lambda: group.contrast("rare", groups={"s0": 1})),
        ("two labels", lambda: group.contrast("rare", groups=dict.fromkeys(group.subjects, 1))),
        ("holds no sample", lambda: group.test("condition", tmin=300, tmax=600)),
        ("at least two subjects", lambda: fit_group(study(1))),
        ("default method", lambda: fit_group(study(2), method="lpiss", seeds=["insula-lh"])),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:Neighbouring electrodes")
def test_novel_sounds_differ_in_both_auditory_cortices(shared):
    people, gaps = shared.auditory_cohort(), []
    for rng in range(3):
        group = fit_group(people, tmin=0, rng=rng)
        found = group.to_data_frame()[["mni_x", "mni_y", "mni_z"]].to_numpy()
        distances = np.linalg.norm(found[:, None] - shared.HESCHL, axis=2)
        changed = group.contrast("novel", "standard").query("p_value < 0.05").source
        assert distances.min(0).max() < 25 and len(changed)
        gaps.append(distances[changed].min(0).max())
    assert np.median(gaps) < 25
