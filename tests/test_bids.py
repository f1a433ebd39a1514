"""BIDS sidecars and data sets, and any text in the tables that we parse."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from labs import SFREQ, SITES, cap_names, continuous, dipole, error_mm, load, onsets_of, warned
from mne_bids import BIDSPath, write_raw_bids

from mne_sparse._cli import main
from mne_sparse._io.bids import read_data_set
from mne_sparse._io.montage import read_montage
from mne_sparse._utils.tables import parse_column, read_columns


@pytest.fixture
def recording(tmp_path):
    """An EDF without marks, and a function that writes a table beside it."""
    raw, onsets = continuous()
    folder = tmp_path / "sub-01" / "eeg"
    folder.mkdir(parents=True)
    raw.set_annotations(mne.Annotations([onsets[3] / SFREQ], 0.1, "BAD_move"))
    raw.export(path := folder / "sub-01_task-a_eeg.edf")

    def write(kind, lines, name=None):
        (name or folder / f"sub-01_task-a_{kind}.tsv").write_text("\r\n".join(lines), "utf-8-sig")

    events = [f"{onset / SFREQ}\tn/a\ttone\t{1 + k % 2}" for k, onset in enumerate(onsets)]
    write("events", ["onset\tduration\tTrial_Type\tvalue", *events, "\t\t\t"])
    return path, np.delete(onsets, 3).tolist(), write


def test_sidecars(recording):
    path, onsets, write = recording
    kinds = {"O1": "EEG\tBad", "Fp1": "VEOG\tgood"}
    write(
        "channels",
        ["name\ttype\tstatus", *(f"{n}\t" + kinds.get(n, "EEG\tn/a") for n in SITES[::-1])],
    )
    cap = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
    table = [f"{name}\t{y}\t{-x}\t{z}" for name, (x, y, z) in cap.items()]
    write("", ["name\tx\ty\tz", *table], path.with_name("sub-01_space-CTF_electrodes.tsv"))
    path.with_name("sub-01_space-CTF_coordsystem.json").write_text('{"EEGCoordinateSystem": "CTF"}')
    loaded = load(path)[0]
    info = loaded.conditions["tone"].info
    assert onsets_of(loaded) == {"tone": onsets}
    assert info["bads"] == ["O1"] and info.get_channel_types()[0] == "eog"
    assert info["chs"][SITES.index("T8")]["loc"][:3] == pytest.approx(cap["T8"])
    assert len(load(path, "1")[0].conditions["tone/1"]) == 10


def test_events_are_inherited_from_the_root(recording, tmp_path):
    path, onsets, _ = recording
    path.with_name("sub-01_task-a_events.tsv").rename(tmp_path / "task-a_events.tsv")
    assert onsets_of(load(path)[0]) == {"tone": onsets}


@pytest.mark.parametrize(
    ("kind", "lines", "message"),
    [
        ("events", ["onset trial_type", "2 tone"], "separated by tabs"),
        ("events", ["onset\ttrial_type", "2000\ttone"], "in seconds"),
        ("events", ["onset\ttrial_type", "2 s\ttone"], "Line 2"),
        ("events", ["onset\tduration\ttrial_type", "2\ttone"], "Line 2"),
        ("channels", ["name\tstatus", "Cz\tnoisy"], "good, bad"),
    ],
)
def test_a_malformed_table_is_named(recording, kind, lines, message):
    recording[2](kind, lines)
    with pytest.raises(ValueError, match=f"{kind}.tsv.*{message}|{message}.*{kind}.tsv"):
        load(recording[0])


def test_a_whole_data_set(tmp_path, capsys):
    root, out = tmp_path / "study", tmp_path / "out"
    for seed, (subject, task, run) in enumerate(
        [("01", "a", 1), ("01", "a", 2), ("x", "a", 1), ("x", "b", 1)]
    ):
        raw = continuous(seed=seed)[0]
        raw.info["bads"] = ["O2"] * (run == 2)
        path = BIDSPath(subject, task=task, run=run, root=root, datatype="eeg")
        write_raw_bids(
            raw, path, event_id={"tone": 1}, allow_preload=True, format="EDF", verbose="error"
        )
    assert load(read_data_set(root, "a").runs["sub-01"])[0].conditions["tone"].info["bads"] == [
        "O2"
    ]
    command = ["fit", str(root), "--out", str(out), "--tmin", ".06", "--tmax", ".14"]
    assert main(command) == 1 and "--task from a, b" in capsys.readouterr().err
    assert main([*command, "--task", "a"]) == 0
    assert pd.read_csv(out / "trials.csv")[["file", "kept"]].values.tolist() == [
        ["sub-01", 40],
        ["sub-x", 20],
    ]
    for _, table in pd.read_csv(out / "sources.csv").groupby("file"):
        assert error_mm(table, dipole()[1]) < 15
    description = json.loads((out / "dataset_description.json").read_text("utf-8"))
    assert description["DatasetType"] == "derivative"
    derived = out / "sub-01" / "eeg" / "sub-01_task-a_desc-sparse_sources.tsv"
    assert error_mm(pd.read_csv(derived, sep="\t"), dipole()[1]) < 15
    assert json.loads(derived.with_suffix(".json").read_text("utf-8"))["Sources"] == [
        f"bids:raw:sub-01/eeg/sub-01_task-a_run-{run}_eeg.edf" for run in (1, 2)
    ]
    # The raw data set keeps its own description, and a subject without data fails.
    before = (root / "dataset_description.json").read_bytes()
    (root / "sub-01").rename(root / "lost")
    (root / "sub-01").mkdir()
    assert main(["fit", str(root), "--out", str(root), "--task", "a"]) == 1
    assert "error: sub-01: There is no file" in capsys.readouterr().err
    assert (root / "dataset_description.json").read_bytes() == before


def events(write, onsets, **columns):
    table = pd.DataFrame({"onset": np.divide(onsets, SFREQ), "duration": 0, **columns})
    write("events", table.to_csv(sep="\t", index=False).splitlines())


@pytest.mark.parametrize("column", ["value", "condition"])
def test_conditions_in_another_column(recording, column):
    path, onsets, write = recording
    events(write, onsets[:18], trial_type="STATUS", **{column: [71, 94] * 9})
    assert f"{column} (71, 94), and were pooled" in warned(load(path)[1])
    loaded, notes = load(path, event_column=column.title())
    assert onsets_of(loaded) == {"71": onsets[:18:2], "94": onsets[1:18:2]} and not warned(notes)
    with pytest.raises(ValueError, match=f"no column 'kind'.*trial_type, {column}"):
        load(path, event_column="kind")


def test_samples_are_used_only_if_the_onsets_are_their_rounding(recording):
    path, onsets, write = recording
    exact = np.array(onsets)
    for given, sample, warning in (
        (np.round(exact / SFREQ) * SFREQ, exact, "so sample was used"),
        (exact, 2 * exact, "onset was used"),
        (exact, exact + 1, ""),
    ):
        events(write, given, trial_type="tone", sample=sample)
        loaded, notes = load(path)
        assert onsets_of(loaded) == {"tone": onsets}
        assert warning in warned(notes) and bool(warning) == bool(warned(notes))


def test_a_slip_in_a_conditions_name_is_counted(recording):
    path, onsets, write = recording
    events(write, onsets, trial_type=["Tone", "tone."] + ["tone"] * 17)
    assert onsets_of(load(path)[0]) == {"tone": onsets}


def test_sites_that_only_the_channels_table_has(recording):
    path, _, write = recording
    raw = mne.io.read_raw(path, preload=True)
    raw.rename_channels(dict(zip(SITES, cap_names("biosemi128"), strict=False)))
    raw.export(path, overwrite=True)
    status = {"O1": "bad"}
    write("channels", ["name\tstatus", *(f"{n}\t{status.get(n, 'good')}" for n in SITES)])
    info = load(path)[0].conditions["tone"].info
    assert info.ch_names == list(SITES) and info["bads"] == ["O1"]


def test_the_channels_table_gives_a_unit_that_the_file_cannot(recording):
    path, _, write = recording
    write("channels", ["name\ttype\tunits", *(f"{name}\tEEG\tmV" for name in SITES)])
    expected = load(path)[0].conditions["tone"].get_data()  # An EDF states its own.
    raw = mne.io.read_raw(path, preload=True).apply_function(lambda row: 1e-3 * row)
    raw.export(path.with_suffix(".set"))
    loaded, notes = load(path.with_suffix(".set"))
    np.testing.assert_allclose(loaded.conditions["tone"].get_data(), expected, atol=1e-9)
    assert "taken as mV" in warned(notes)


@pytest.mark.parametrize(
    ("cells", "message"),
    [("MISC\tuV", "gives no channel the type EEG, only MISC"), ("EEG\tµV/cm²", "gives Fp1 .*CSD")],
)
def test_a_channels_table_that_rules_a_fit_out(recording, cells, message):
    recording[2]("channels", ["name\ttype\tunits", *(f"{name}\t{cells}" for name in SITES)])
    with pytest.raises(ValueError, match=f"sub-01_task-a_channels.tsv {message}"):
        load(recording[0])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Export of\tToday\n\nOnset;Trial type\ns;\n2,5;grün\n1.234,5;−", "utf-8"),
        ('onset,trial_type\r2.5, grün\r\r"1,234.5",-\r,', "cp1252"),
        ("trial_type\tonset\ngrün\t2,5\n-\t1\xa0234,5", "utf-16"),
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    (tmp_path / "events.tsv").write_bytes(text.encode(encoding))
    table = read_columns(tmp_path / "events.tsv", "onset").tail(2)
    assert parse_column(list(table["onset"])) == [2.5, 1234.5]
    assert list(table["trial_type"]) == ["grün", "-"]


JUNK = [
    *"\t\t,;| \"'#\n\n\r\0-.e%",
    "1",
    "0",
    "nan",
    "inf",
    "1e999",
    "n/a",
    "x",
    "y",
    "z",
    "é",
    "name",
]
JUNK += ["%F", "%N", "theta", "phi", "onset", "Nz", "9" * 400, " " * 400, "1 " * 200]


def mutated(text, rng):
    for _ in range(rng.integers(1, 6)):
        at = rng.integers(len(text) + 1)
        text = text[:at] + "".join(rng.choice(JUNK, rng.integers(4))) + text[at + rng.integers(9) :]
    return text


def random_table(rng):
    """Return electrodes, and one of the ways in which people write them down."""
    points = rng.standard_normal((len(SITES), 3))
    points *= 0.09 / np.linalg.norm(points, axis=1, keepdims=True)
    mark, scale = rng.choice(["\t", ",", ";", " ", "   ", ", "]), rng.choice([1, 100, 1000])
    has_header = rng.random() < 0.5
    order = rng.permutation(4) if has_header else np.roll(range(4), -rng.integers(2))
    decimal = "," if "," not in mark and rng.random() < 0.3 and order[0] == 0 else "."
    table = [["Name", *"XYZ"]] * has_header + [
        [name, *(f"{value:.6f}".replace(".", decimal) for value in scale * xyz)]
        for name, xyz in zip(SITES, points, strict=True)
    ]
    lines = [mark.join(row[column] for column in order) for row in table]
    return points, rng.choice(["", "# cap\n", "My cap\n\n"]) + rng.choice(["\n", "\r\n"]).join(
        lines
    )


def test_any_electrode_table_is_read_right(tmp_path):
    rng = np.random.default_rng(0)
    for _ in range(150):
        points, text = random_table(rng)
        (tmp_path / "a.txt").write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        found = read_montage(str(tmp_path / "a.txt")).positions
        assert list(found) == list(SITES), text
        np.testing.assert_allclose([*found.values()], points, atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["a.txt", "a.pos", "a.elp"])
def test_any_text_gives_electrodes_or_a_clear_error(tmp_path, name):
    rng, outcomes = np.random.default_rng(1), set()
    for _ in range(200):
        points, text = random_table(rng)
        if name == "a.elp":
            text = "%F 0 .1 0\n" + "".join(f"%N e{x}\n{x} {y} {z}\n" for x, y, z in points[:7])
        (tmp_path / name).write_text(mutated(text, rng), "utf-8")
        try:
            found = read_montage(str(tmp_path / name)).positions
        except ValueError as error:
            assert name in str(error)
            outcomes.add("refused")
        else:
            assert np.isfinite([*found.values()]).all()
            outcomes.add("read")
    assert len(outcomes) == 2


def test_any_text_gives_bids_rows_or_a_clear_error(tmp_path):
    rng, path, outcomes = np.random.default_rng(2), tmp_path / "events.tsv", set()
    lines = ["onset\tduration\ttrial_type", *(f"{k}.5\t0\tt{k}" for k in range(9))]
    for _ in range(300):
        path.write_text(text := mutated("\n".join(lines), rng), "utf-8")
        try:
            rows = read_columns(path, "onset").to_dict("records")
        except ValueError as error:
            assert path.name in str(error)
            outcomes.add("refused")
        else:  # Every row that was left alone is there, with its own cells.
            whole = [line.split("\t") for line in lines[1:] if line in text.splitlines()]
            assert all(cells in [list(row.values()) for row in rows] for cells in whole), text
            outcomes.add("read")
    assert len(outcomes) == 2
