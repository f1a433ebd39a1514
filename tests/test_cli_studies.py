"""The command on rhythms and on groups."""

import re

import mne
import numpy as np
import pandas as pd
import pytest
from labs import SFREQ, average, continuous, dipole, eeg_info, error_mm, noise

from mne_sparse import fit_group, read_fit
from mne_sparse._cli import _parser, main
from mne_sparse._cli.request import read_request
from mne_sparse._io.conditions import load_ongoing
from mne_sparse._io.trials import Files, Plan
from mne_sparse._utils.notes import Notes


def fit(out, *arguments):
    return main(["fit", *map(str, arguments), "--out", str(out)])


@pytest.fixture
def rest(tmp_path):
    """Two minutes, with a 10 Hz source in the second and fourth half minute."""
    time = np.arange(120 * SFREQ) / SFREQ
    alpha = np.sin(2 * np.pi * 10 * time + 0.05 * noise(len(time)).cumsum()) * (time // 30 % 2)
    raw = mne.io.RawArray(np.outer(dipole()[0], alpha) + 5e-6 * noise(19, len(time)), eeg_info())
    raw.copy().crop(0, 29.9).save(tmp_path / "open_raw.fif")
    raw.copy().crop(30, 59.9).save(tmp_path / "closed_raw.fif")
    marks = mne.Annotations(
        [0, 30, 60, 90, 40], [30, 30, 30, 29.9, 0], [*["open", "closed"] * 2, "boundary"]
    )
    raw.set_annotations(marks).crop(2).save(tmp_path / "rest_raw.fif")
    return tmp_path / "rest_raw.fif"


def test_lasting_annotations_give_their_spans(rest):
    own = load_ongoing(Files([rest], Plan(), "open"), Notes())
    for raw, spans in (
        (own.conditions["closed"], [(28, 58), (88, 117.9)]),
        (own.control, [(0, 28), (58, 88)]),
    ):
        usable = np.isfinite(raw.get_data(0, reject_by_annotation="NaN")[0])
        expected = np.any([(raw.times >= a) & (raw.times < b) for a, b in spans], axis=0)
        assert not np.any(usable & ~expected) and np.sum(expected & ~usable) <= 1
    assert np.isnan(own.conditions["closed"].get_data(0, 9500, 9501, "NaN")).all()  # the pause
    trials = load_ongoing(Files([rest], Plan(["closed"], baseline=(None, 0))), Notes()).conditions
    assert (trials["closed"].tmin, trials["closed"].tmax) == (-1, 2)


@pytest.mark.parametrize(
    ("arguments", "sign"),
    [
        ("rest_raw.fif --control open", 1),
        ("open_raw.fif --control closed_raw.fif", -1),
        ("closed_raw.fif", 1),
    ],
)
def test_a_rhythm(rest, tmp_path, monkeypatch, arguments, sign):
    monkeypatch.chdir(tmp_path)
    assert fit("out", *arguments.split(), "--band", 8, 12) == 0
    table = pd.read_csv("out/sources.csv")
    assert error_mm(table, dipole()[1]) < 20 and sign * table["change_db"][0] > 1
    (saved,) = tmp_path.glob("out/fits/*/*-fit.h5")
    assert len(read_fit(saved).to_data_frame()) == len(table)
    assert "8 to 12 Hz power against" in (tmp_path / "out/report.html").read_text("utf-8")


def test_a_group(tmp_path, capsys):
    for person in range(8):
        loud, soft = average(scalp_map=2 * dipole()[0], seed=person), average(seed=9 + person)
        loud.comment, soft.comment = "<loud>", "soft"
        mne.write_evokeds(tmp_path / f"sub-{person}-ave.fif", [loud, soft])
    (tmp_path / "sub-9-ave.fif").touch()
    files, out = tmp_path / "*.fif", tmp_path / "out"
    assert fit(out, files, "--group", "--contrast", "lout", "soft") == 1
    assert "no condition 'lout'" in capsys.readouterr().err and not list(out.iterdir())

    assert fit(out, files, "--group", "--contrast", "<loud>", "soft", "--tmin", 0) == 1
    assert "sub-9-ave.fif is empty" in capsys.readouterr().err
    assert error_mm(pd.read_csv(out / "sources.csv"), dipole()[1]) < 15
    best = pd.read_csv(out / "contrast.csv").sort_values("p_value").iloc[0]
    assert best["p_value"] < 0.05 and best["source"] == 0 and best["tmin"] < 0.1 < best["tmax"]
    courses = pd.read_csv(out / "time_courses.csv").query("source == 0 and time == 0.1")
    means = courses.groupby("condition")["moment_nam"].mean()
    assert len(courses) == 16 and means["<loud>"] / means["soft"] == pytest.approx(2, rel=0.15)
    report = (out / "report.html").read_text("utf-8")
    assert "&lt;loud&gt; against soft" in report and "<loud>" not in report and "Maris" in report


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.fif --control open", "needs --band"),
        ("a.fif --contrast a b", "needs --group"),
        ("a.fif --band 13 8", "lower one first"),
        ("a.fif --band 8 13 --method lpiss", "Leave --method out"),
        ("a.fif --band 8 13 --control x --baseline -1 0", "two references"),
        ("a.fif b.fif --join --group", "takes no --group"),
        ("a.fif --max-iter 0", "max_iter"),
        ("a.fif --method dspm --max-iter 9", "takes no --max-iter"),
        ("a.fif --group", "several subjects"),
        ("sub-1_run-1_eeg.edf sub-1_run-2_eeg.edf --group", "sub-1 has several"),
    ],
)
def test_options_that_do_not_go_together(tmp_path, capsys, arguments, message):
    assert fit(tmp_path, *arguments.split()) == 1
    assert message in capsys.readouterr().err


def test_a_second_control_does_not_replace_the_first(tmp_path, capsys):
    with pytest.raises(SystemExit):
        fit(tmp_path, *"a.fif b.fif --band 8 13 --control c.fif --control d.fif".split())
    assert "--control is given twice" in capsys.readouterr().err


def test_a_subjects_warning_names_them_and_zeros_are_no_data():
    subjects = {f"s{person}": average(seed=person) for person in range(4)}
    subjects["s1"].data *= 1e6
    subjects["s2"].data[:] = 0
    with pytest.warns(RuntimeWarning) as caught:
        group = fit_group(subjects, tmin=0)
    assert any(re.match(r"The eeg amplitudes.*\(subject s1\)", str(w.message)) for w in caught)
    assert list(group.failures) == ["s2"] and "all zero" in group.failures["s2"]


def test_blocks_that_are_marked_only_at_their_starts(rest, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "open").mkdir()  # It is no recording, so the control is the condition.
    raw = mne.io.read_raw_fif(rest)
    raw.set_annotations(mne.Annotations([1, 29, 59, 89], 0, ["open", "closed"] * 2))
    raw.save("starts_raw.fif")
    line = "starts_raw.fif --band 8 12 --event closed --control open".split()
    assert fit("out", *line) == 1 and "--epoch 0 30" in capsys.readouterr().err
    assert fit("out", *line, "--epoch", 0, 25) == 0
    assert error_mm(pd.read_csv("out/sources.csv"), dipole()[1]) < 20


def test_a_bids_control_that_is_another_task(rest, tmp_path):
    (folder := tmp_path / "bids" / "sub-01" / "eeg").mkdir(parents=True)
    for task in ("closed", "open"):
        (tmp_path / f"{task}_raw.fif").rename(folder / f"sub-01_task-{task}_eeg.fif")
    assert fit(tmp_path / "out", tmp_path / "bids", "--band", 8, 12, "--control", "open") == 0
    table = pd.read_csv(tmp_path / "out" / "sources.csv")
    assert error_mm(table, dipole()[1]) < 20 and table["change_db"][0] > 1


def test_people_whose_names_begin_alike_are_a_group():
    line = "fit sub-ctl_01-ave.fif sub-ctl_02-ave.fif --group --out out".split()
    assert len(read_request(_parser().parse_args(line)).inputs) == 2


def test_joined_runs_with_a_seed(tmp_path):
    for run in range(2):
        continuous(("tone",) * 8, seed=run)[0].save(tmp_path / f"run{run}_raw.fif")
    assert fit(tmp_path / "out", tmp_path / "*.fif", "--join", "--rng", 5, "--max-iter", 150) == 0
    (saved,) = tmp_path.glob("out/fits/*/*-fit.h5")
    assert {"nave": 16, "rng": 5, "max_iter": 150}.items() <= read_fit(saved).settings.items()
