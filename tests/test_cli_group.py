"""The command on a study in a BIDS folder."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from labs import SFREQ, continuous, dipole, eeg_info, error_mm, noise

from mne_sparse._cli import _parser, main
from mne_sparse._cli.request import read_request, read_study
from mne_sparse._fit import group


def fit(root, *arguments):
    return main(["fit", str(root), "--group", *map(str, arguments), "--out", str(root / "out")])


def write(root, person, entities, raw):
    session = [part for part in entities.split("_") if part.startswith("ses-")]
    folder = root.joinpath(f"sub-{person}", *session, "eeg")
    folder.mkdir(parents=True, exist_ok=True)
    raw.save(folder / f"sub-{person}_{entities}_eeg.fif")


@pytest.fixture
def root(tmp_path):
    rows = [f"sub-{i}\t{'<ill>' if i < 4 else 'well'}\t{20 + 7 * i % 11}\n" for i in range(8)]
    (tmp_path / "participants.tsv").write_text("participant_id\tGroup\tage\n" + "".join(rows))
    return tmp_path


def test_an_effect_of_session_with_a_model_goes_on_after_an_interruption(root, monkeypatch, capsys):
    for person in range(8):
        for session, size in (("pre", 1), ("post", 3 if person < 4 else 2)):
            raw = continuous(("tone",) * 10, seed=[person, size])[0]
            raw.apply_function(lambda x, size=size: size * x)
            if person == 2:
                raw.info["bads"] = ["F7"]
            write(root, person, f"ses-{session}_task-a", raw)
    line = "--effect post pre --tmin 0 --tmax 0.25 --model".split()
    assert fit(root, *line, "condition * sex") == 1
    assert "no column sex" in capsys.readouterr().err

    prepared, prepare = [], group.make_member

    def interrupted(entry, **options):
        if len(prepared) == 5:
            prepared.append(None)
            raise KeyboardInterrupt
        prepared.append(entry)
        return prepare(entry, **options)

    monkeypatch.setattr(group, "make_member", interrupted)
    assert fit(root, *line, "condition * Group + age") == 130
    assert fit(root, *line, "condition * Group + age") == 0
    shown = capsys.readouterr().out
    assert len(prepared) == 9 and "earlier run prepared 5" in shown and "[8/8] sub-7" in shown
    assert "Group was read as a factor: <ill> (4), well (4)." in shown
    sources, model = (pd.read_csv(root / f"out/{name}.csv") for name in ("sources", "model"))
    assert error_mm(sources, dipole()[1]) < 15 and sources.p_value[0] < 0.01
    assert {"condition", "condition:Group"} <= set(model.query("p_value < 0.05").term)
    report = (root / "out/report.html").read_text("utf-8")
    assert report.index("Sources of ses-post minus ses-pre") < report.index("Summary")
    assert "F7 in sub-2" in report and "<details>" in report and "<ill>" not in report
    assert not (root / "out/.unfinished").exists()


def test_a_rhythm_against_another_task(root):
    time = np.arange(20 * SFREQ) / SFREQ
    for person in range(8):
        for task, size in (("open", 0), ("closed", 2)):
            alpha = np.sin(2 * np.pi * 10 * time + 0.05 * noise(len(time), seed=person).cumsum())
            data = size * np.outer(dipole()[0], alpha) + 3e-6 * noise(
                19, len(time), seed=[person, size]
            )
            write(root, person, f"task-{task}", mne.io.RawArray(data, eeg_info()))
    tables = []
    for choice in ("--task closed --control open", "--effect closed open"):
        assert (
            fit(root, *choice.split(), "--band", 8, 13, "--model", "condition", "--overwrite") == 0
        )
        tables.append(pd.read_csv(root / "out/sources.csv"))
    assert tables[0].equals(tables[1]) and error_mm(tables[0], dipole()[1]) < 20
    power = pd.read_csv(root / "out/power.csv").query("source == 0").groupby("condition").power_db
    assert power.mean().diff()["open"] == pytest.approx(-tables[0].change_db[0], abs=1e-3)
    assert pd.read_csv(root / "out/model.csv").p_value[0] < 0.01 and tables[0].change_db[0] > 3


def test_seeds_and_another_method(root, capsys):
    for person in range(2):
        write(root, person, "task-a", continuous(("tone",) * 10, seed=person)[0])
    line = ["--tmin", 0.05, "--tmax", 0.15, "--overwrite"]
    assert fit(root, *line, "--seed", -40, -20) == 1 and "X Y Z" in capsys.readouterr().err
    assert fit(root, *line, "--seed", -40, -20, 55, "--seed", "insula-rh") == 0
    sources = pd.read_csv(root / "out/sources.csv")
    assert error_mm(sources, dipole()[1]) < 0.1 and sources.zone[1:].tolist() == ["insula-rh"]
    assert fit(root, *line, "--method", "eloreta") == 0
    assert error_mm(pd.read_csv(root / "out/sources.csv"), dipole()[1]) < 30
    assert "with the eloreta method" in (root / "out/report.html").read_text("utf-8")


def test_the_levels_of_the_participants_sidecar(root):
    def read(rows):
        (root / "participants.tsv").write_text("participant_id\tsite\n" + "\n".join(rows))
        line = ["fit", str(root), "--group", "--model", "Site", "--out", str(root / "out")]
        return read_study(read_request(_parser().parse_args(line))).participants["Site"]

    for person in range(6):
        (folder := root / f"sub-0{person}" / "eeg").mkdir(parents=True)
        (folder / f"sub-0{person}_task-a_eeg.edf").touch()
    levels = {"2": "Bern", "1": {"Description": "Oslo"}, "3": "Rome"}
    (root / "participants.json").write_text(json.dumps({"site": {"Levels": levels}}))
    rows = [f"sub-0{i}\t{code}" for i, code in enumerate(["1", "1.0", "2", "2", "3", "rome"])]
    site = read(rows)
    assert site.tolist() == ["Oslo", "Oslo", "Bern", "Bern", "Rome", "Rome"]
    assert site.cat.categories.tolist() == ["Oslo", "Bern", "Rome"]
    with pytest.raises(ValueError, match="sub-05 has '4'"):
        read([*rows[:5], "sub-05\t4"])
    with pytest.raises(ValueError, match="participants.tsv has no row for sub-05, but has sub-5"):
        read([*rows[:5], "sub-5\t3"])
    with pytest.raises(ValueError, match="thousands or a fraction: sub-05 has '1.200'"):
        read([*rows[:4], "sub-04\t2,5", "sub-05\t1.200"])
