"""Many subjects at once."""

import sys

import joblib
import mne
import numpy as np
import pytest
from labs import average, dipole
from pandas.testing import assert_frame_equal

from mne_sparse import fit_cohort, fit_sources, make_template_forward, read_fit
from mne_sparse._cli import main
from mne_sparse._io.names import condition_name

LEFT, RIGHT = 0, 2562 + 3  # in the left precentral and the right supramarginal gyrus


@pytest.fixture(scope="module")
def subjects(sphere_info, simulate):
    """Two subjects with a source on the left and one with a source on the right."""
    forward = make_template_forward(sphere_info)
    evokeds = {}
    for seed, (name, location) in enumerate({"a": LEFT, "b": LEFT, "c": RIGHT}.items()):
        evokeds[name] = simulate(sphere_info, forward, [location], seed=seed, normal=True)[0]
        evokeds[name].comment = f"0.{40 + seed} × tone/low + 0.{60 - seed} × tone/high"
    return evokeds


@pytest.fixture(scope="module")
def cohort(subjects):
    return fit_cohort(subjects, tmin=0.04, tmax=0.12)


def test_table_has_every_subject_condition_and_zone(cohort):
    table = cohort.table.set_index(["subject", "condition", "zone"])
    assert table.index.is_unique and len(table) == 3 * 68
    strongest = table["moment_nam"].groupby("subject").idxmax()
    assert [zone[-2:] for _, _, zone in strongest] == ["lh", "lh", "rh"]
    assert table.loc[strongest, "moment_nam"].between(14, 26).all()
    assert table.loc[strongest, "peak_time"].between(0.07, 0.09).all()
    assert table.loc["a", "tone", "cuneus-rh"]["moment_nam"] == 0


def test_sessions_may_share_a_subjects_options_but_have_none_of_their_own(subjects, sphere_info):
    a, b, forward = subjects["a"], subjects["b"], make_template_forward(sphere_info)
    entries = {
        "shared": {"pre": a, "post": b, "forward": forward},
        "own": {"pre": {"evoked": a, "forward": forward}, "post": b},
        "empty": {"forward": forward},
    }
    with pytest.warns(RuntimeWarning, match="2 of 3 subjects failed"):
        cohort = fit_cohort(entries, tmin=0.04, tmax=0.12, method="dspm")
    assert list(cohort.group_map) == ["pre", "post"]
    assert "must be Evoked" in cohort.failures["own"] and "'evoked'" in cohort.failures["empty"]


def test_a_stored_difference_wave_hides_no_assumption_of_the_conditions(tmp_path):
    loud, soft = average(scalp_map=2 * dipole()[0]), average(seed=1)
    for evoked in (loud, soft):  # A bad channel, which cancels in the difference.
        evoked.data[2] += 30e-6 * np.sin(40 * evoked.times) * (evoked.times > 0)
    loud.comment, difference = "loud", mne.combine_evoked([loud, soft], [1, -1])
    mne.write_evokeds(file := tmp_path / "a-ave.fif", [loud, soft, difference])
    with pytest.warns(RuntimeWarning):  # The difference's nave is another.
        told = " ".join(fit_cohort([file], tmin=0.06, tmax=0.14).assumptions["a-ave.fif"])
    assert "is a sum or difference" in told and "F7" in told


def test_the_commands_saved_fit_tells_how_its_file_was_read(subjects, tmp_path):
    subjects["a"].save(file := tmp_path / "a-ave.fif")
    line = ["fit", str(file), "--tmin=0.04", "--method=dspm", f"--out={tmp_path}"]
    assert main([*line, "--baseline", "none", "0", "--epoch", "-0.1", "0.2"]) == 0
    told = " ".join(read_fit(tmp_path / "fits/a-ave/tone-fit.h5").assumptions)
    assert "mean of the baseline" in told and "--epoch was ignored" in told
    later = fit_sources(subjects["a"], tmin=0.04, method="dspm")
    assert "mean of the baseline" not in " ".join(later.assumptions)


def test_group_map_averages_the_subjects(cohort, sphere_info):
    nam = 1e9 * cohort.group_map["tone"].data[:, 0]
    assert nam[[LEFT, RIGHT]] == pytest.approx([20 * 2 / 3, 20 / 3], rel=0.25)
    places = make_template_forward(sphere_info)["source_rr"][:2562]
    reach = 1e3 * np.linalg.norm(places[nam[:2562] > nam.max() / 2] - places[LEFT], axis=1).max()
    radius = cohort.sources.query("subject != 'c'").groupby("subject").radius_mm.first().mean()
    assert reach == pytest.approx(radius, rel=0.5)  # As wide as the template's error.
    assert cohort.plot(show=False).get_suptitle() == "tone"


def test_failures_cost_no_other_result(subjects, cohort, tmp_path):
    subjects["a"].save(tmp_path / "a-ave.fif")
    broken = subjects["b"].copy()
    broken.data[0] = np.nan
    given = {
        "nan": broken,
        "a": tmp_path / "a-ave.fif",
        "lost": tmp_path / "lost-ave.fif",
        "c": {"evoked": [subjects["c"]], "tmax": 0.12},
    }
    with pytest.warns(RuntimeWarning, match="2 of 4 subjects failed"):
        partly = fit_cohort(given, tmin=0.04, tmax=0.12)
    assert "NaN" in partly.failures["nan"] and "no file" in partly.failures["lost"]
    expected = cohort.sources.query("subject != 'b'").reset_index(drop=True)
    # The file's rounding sends the chains another way.
    drawn = ["zone_probability", "lobe_probability", "confidence", "radius_mm"]
    assert_frame_equal(partly.sources[drawn], expected[drawn], rtol=0.15)
    assert_frame_equal(
        *(t.drop(columns=drawn) for t in (partly.sources, expected)), atol=0.02, rtol=0.02
    )


def test_epochs_give_a_condition_for_each_event(subjects):
    evoked = subjects["a"]
    noise = evoked.data.std() * np.random.default_rng(0).standard_normal((20, *evoked.data.shape))
    events = np.column_stack([100 * np.arange(20), np.zeros(20, int), np.repeat([1, 2], 10)])
    data = events[:, 2, None, None] * evoked.data + noise
    epochs = mne.EpochsArray(data, evoked.info, events, evoked.tmin, {"soft": 1, "loud": 2})
    result = fit_cohort([epochs], tmin=0.04, tmax=0.12)
    peaks = result.table.groupby("condition")["moment_nam"].max()
    maps = {name: stc.data.max() for name, stc in result.group_map.items()}
    for sizes in (peaks, maps):
        assert sizes["loud"] / sizes["soft"] == pytest.approx(2, rel=0.15)


def test_the_commands_report_needs_no_3d_library(subjects, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    for name in "ab":
        subjects[name].save(tmp_path / f"{name}-ave.fif")
    assert main(["fit", *map(str, tmp_path.iterdir()), "--tmin=0.04", f"--out={tmp_path}"]) == 0
    assert "Group maps" in (tmp_path / "report.html").read_text("utf-8")


def test_dask_cluster(subjects, cohort):
    distributed = pytest.importorskip("distributed")
    local = dict(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            remote = fit_cohort(subjects, tmin=0.04, tmax=0.12)
        used = client.run(lambda: "mne_sparse._fit.sources" in __import__("sys").modules)
    assert all(used.values())
    assert_frame_equal(remote.table, cohort.table)


@pytest.mark.parametrize(
    ("comment", "name"),
    [
        ("(0.50 × a/x + 0.50 × a/y) - (0.30 × b/x + 0.70 × b/y)", "(a) - (b)"),
        ("0.48 × left + 0.52 × right", "left + right"),
        ("0.25 × a + 0.25 × b", "0.25 × a + 0.25 × b"),
        (None, "average"),
    ],
)
def test_condition_names(comment, name):
    assert condition_name(comment) == name


def test_one_subject_or_none_is_refused(subjects):
    with pytest.raises(TypeError, match="use fit_sources"):
        fit_cohort(subjects["a"])
    with pytest.raises(ValueError, match="empty"):
        fit_cohort([])
