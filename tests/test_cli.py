"""The commands, on files as labs save them."""

import re
from html.parser import HTMLParser

import mne
import numpy as np
import pandas as pd
import pytest
from labs import average
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.io import savemat

from mne_sparse import SparseFit, make_template_forward, read_fit
from mne_sparse._cli import _parser, main
from mne_sparse._cli import fit as fit_command
from mne_sparse._cli.request import read_request
from mne_sparse._io.conditions import load_conditions
from mne_sparse._io.montage import read_montage
from mne_sparse._io.trials import Plan
from mne_sparse._result.names import display_names
from mne_sparse._utils.notes import Notes

CLEAN = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
CLINICAL = "FP1 FP2 F7 F3 FZ F4 F8 T3 C3 CZ C4 T4 T5 P3 PZ P4 T6 O1 O2".split()
SPIKE_MNI = np.array([-58, -14, -14])
MARKS = 2.0 + 1.5 * np.arange(12)


@pytest.fixture(scope="module")
def raw():
    """Twenty seconds of EEG with twelve marked spikes from the left temporal lobe."""
    info = mne.create_info(CLEAN, 200.0, "eeg")
    forward = mne.convert_forward_solution(make_template_forward(info), force_fixed=True)
    to_mri = mne.transforms.invert_transform(forward["mri_head_t"])
    mni = 1e3 * mne.transforms.apply_trans(to_mri, forward["source_rr"])
    pattern = forward["sol"]["data"][:, np.linalg.norm(mni - SPIKE_MNI, axis=1).argmin()]
    spikes = np.exp(-0.5 * ((np.arange(4000) / 200 - MARKS[:, None]) / 0.012) ** 2).sum(axis=0)
    noise = 3e-6 * np.random.default_rng(0).standard_normal((19, 4000))
    raw = mne.io.RawArray(np.outer(pattern, 400e-9 * spikes) + noise, info)
    notes = ["Spike", "spike"] * 6 + ["Eyes closed"]
    return raw.set_annotations(mne.Annotations([*MARKS, 0.5], 0, notes))


@pytest.fixture(scope="module")
def evoked(raw):
    return mne.Epochs(raw, event_id="Spike", tmin=-0.4, tmax=0.1, baseline=(None, -0.1)).average()


def fit(out, *arguments):
    return main(["fit", *map(str, arguments), "--out", str(out)])


def conditions(path, *names, **plan):
    return load_conditions([path], Plan(list(names), **plan), Notes(quiet=True)).conditions


def write_eeglab_epochs(path, epochs, kinds):
    """Save trials as EEGLAB does, with a button press after the event in every third."""
    n_times, zero = len(epochs.times), int(epochs.time_as_index(0)[0])
    events, trials = [], []
    for trial, kind in enumerate(kinds):
        own = {kind: 0, "press": 60} if trial % 3 == 0 else {kind: 0}
        events += [(k, trial * n_times + zero + lag + 1.0, trial + 1.0) for k, lag in own.items()]
        trials.append((np.array([*own], object), 5.0 * np.array([*own.values()], object)))
    fields = dict(
        data=1e6 * epochs.get_data().transpose(1, 2, 0),
        chanlocs=np.array([(name,) for name in epochs.ch_names], [("labels", object)]),
        event=np.array(events, [(key, object) for key in ("type", "latency", "epoch")]),
        epoch=np.array(trials, [(key, object) for key in ("eventtype", "eventlatency")]),
    )
    sizes = dict(nbchan=19, pnts=n_times, trials=len(kinds), srate=200.0)
    savemat(
        path, {"EEG": fields | sizes | dict(xmin=epochs.tmin, xmax=epochs.tmax)}, appendmat=False
    )


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    errors = [float(line.split()[-1]) for line in printed.splitlines() if line.startswith("found")]
    assert len(errors) == 3 and 0 < min(errors) and max(errors) < 12
    assert re.search(r"Bad channel: true (\w+), found \1\n", printed)
    assert (tmp_path / "mne-sparse-demo.png").read_bytes().startswith(b"\x89PNG")


def test_clinical_edf_matches_clean_names(raw, tmp_path, capsys):
    folder = tmp_path / "Données de l'hôpital"
    folder.mkdir()
    raw.export(folder / "clean.edf", physical_range="channelwise")
    heart = mne.io.RawArray(
        1e-3 * np.sin(7 * raw.times)[None], mne.create_info(["EEG EKG1-REF"], 200, "eeg")
    )
    clinical = raw.copy().add_channels([heart], force_update_info=True)
    clinical.rename_channels({a: f"EEG {b}-REF" for a, b in zip(CLEAN, CLINICAL, strict=True)})
    clinical.export(folder / "x.edf", physical_range="channelwise")
    (folder / "x.edf").rename(folder / "patient é.EDF")

    assert fit(folder / "out", folder / "clean.edf", folder / "patient é.EDF") == 0
    table = pd.read_csv(folder / "out" / "sources.csv", index_col="file")
    first, second = (table.loc[[n]].reset_index(drop=True) for n in ("clean.edf", "patient é.EDF"))
    assert_frame_equal(first, second)
    assert np.linalg.norm(first.loc[0, ["mni_x", "mni_y", "mni_z"]] - SPIKE_MNI) < 15
    assumptions = " ".join(read_fit(folder / "out/fits/patient_é/Spike-fit.h5").assumptions)
    printed = capsys.readouterr().out
    for fact in ("12 of 12 'Spike'", "EEG T5-REF as P7", "not EEG: EEG EKG1-REF", "1 to 40 Hz"):
        assert fact in assumptions and fact in printed
    report = (folder / "out" / "report.html").read_text(encoding="utf-8")
    scatter = re.search(r"12 of 12 spikes that were fitted alone.*?a median (\d+) mm", report)
    assert int(scatter[1]) < 20


@pytest.mark.parametrize("name", ["a.BDF", "a.VHDR", "a.SET", "a_raw.FIF", "a_raw.FIF.GZ"])
def test_raw_formats_in_upper_case(raw, tmp_path, name):
    raw.save(tmp_path / "reference_raw.fif")
    lower = tmp_path / name.lower()
    raw.save(lower) if "fif" in lower.name else raw.export(lower, verbose="error")
    lower.rename(tmp_path / name)
    (epochs,) = conditions(tmp_path / name).values()
    expected = conditions(tmp_path / "reference_raw.fif")["Spike"]
    assert_allclose(epochs.get_data(), expected.get_data(), atol=1e-9)


@pytest.mark.parametrize("name", ["a-epo.fif", "a.set"])
def test_epochs_files(raw, tmp_path, name):
    epochs = mne.Epochs(raw, event_id=["Spike", "spike"], preload=True)
    if "fif" in name:
        epochs.save(tmp_path / name)
    else:
        write_eeglab_epochs(tmp_path / name, epochs, ["Spike", "spike"] * 6)
    assert set(conditions(tmp_path / name)) == {"Spike", "spike"}
    chosen = conditions(tmp_path / name, "spike")
    assert_allclose(chosen["spike"].get_data(), epochs["spike"].get_data(), atol=1e-10)


@pytest.mark.filterwarnings("ignore:filter_length")
def test_trigger_codes_and_bad_spans(raw, tmp_path):
    trigger = np.zeros((1, raw.n_times))
    trigger[0, (200 * MARKS).astype(int)] = [7] * 8 + [9] * 4
    stim = mne.io.RawArray(trigger, mne.create_info(["STI 014"], 200, "stim"))
    coded = raw.copy().add_channels([stim], force_update_info=True)
    coded.set_annotations(mne.Annotations([MARKS[0]], [0.1], ["BAD blink"])).save(
        tmp_path / "raw.fif"
    )
    assert {name: len(e) for name, e in conditions(tmp_path / "raw.fif").items()} == {"7": 7}
    epochs = conditions(tmp_path / "raw.fif", "9", tmax=2.0)["9"]
    assert len(epochs) == 3 and epochs.tmax == 2.0  # the last runs past the recording
    assert len(conditions(tmp_path / "raw.fif", "all=7,9")["all"]) == 11


def test_a_whole_response_and_a_doubtful_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(SparseFit, "doubt", "<It> explains little.")
    average().save(tmp_path / "a-ave.fif")
    assert fit(tmp_path, tmp_path / "a-ave.fif") == 0
    table = pd.read_csv(tmp_path / "sources.csv")
    best, name = table.iloc[0], display_names(table)[0]
    span = re.search(rf"(-?\d+) to +(\d+) ms  {name}", capsys.readouterr().out)
    assert [int(span[1]), int(span[2])] == pytest.approx(
        [1e3 * best["onset"], 1e3 * best["offset"]]
    )
    assert best["onset"] < 0.1 < best["offset"]
    summary = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<img")[0]
    assert "a-ave.fif, tone: &lt;It&gt; explains little." in summary


def test_users_text_stays_text(evoked, tmp_path):
    hostile = "=cmd|<i onclick=x>a</i>\"'/../"
    named = evoked.copy().rename_channels({"Cz": "<i>Cz</i>"})
    named.comment = hostile
    for name in ("@a&lt;-ave.fif", "b-ave.fif"):
        named.save(tmp_path / name)
    assert fit(tmp_path / "out", tmp_path / "*.fif", "--tmin", "-.03") == 0
    for name in ("sources.csv", "zones.csv"):
        row = pd.read_csv(tmp_path / "out" / name).iloc[0]
        assert (row["file"], row["condition"]) == ("'@a&lt;-ave.fif", "'" + hostile)
    assert len(list((tmp_path / "out" / "fits").glob("*/*-fit.h5"))) == 2

    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = text.append
    parser.feed((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert "i" not in [tag for tag, _ in tags]
    assert all(own["src"].startswith("data:") for _, own in tags if "src" in own)
    for fact in (hostile, "<i>Cz</i>", "@a&lt;", "For research use", "Desikan", "Group maps"):
        assert fact in "".join(text)


def test_a_bad_file_costs_no_other_and_nothing_is_overwritten(evoked, tmp_path, capsys):
    good, cut, out = tmp_path / "good-ave.fif", tmp_path / "cut-ave.fif", tmp_path / "out"
    evoked.save(good)
    cut.write_bytes(good.read_bytes()[:2000])
    assert fit(out, cut, good, "--tmin", "-.03") == 1
    assert set(pd.read_csv(out / "sources.csv")["file"]) == {"good-ave.fif"}
    assert "Cannot read cut-ave.fif" in (out / "report.html").read_text(encoding="utf-8")
    before = (out / "sources.csv").read_text()
    assert fit(out, good) == 1 and "--overwrite" in capsys.readouterr().err
    assert (out / "sources.csv").read_text() == before
    assert fit(out, good, "--overwrite", "--atlas", "brodmann_mricron", "--tmin", "-.03") == 0
    assert set(pd.read_csv(out / "sources.csv")["atlas"]) == {"brodmann_mricron"}


def test_an_interrupt_keeps_what_was_finished(evoked, tmp_path, monkeypatch):
    def interrupted(path, *arguments):
        if path[0].name == "second-ave.fif":
            raise KeyboardInterrupt
        return load_conditions(path, *arguments)

    monkeypatch.setattr(fit_command, "load_conditions", interrupted)
    evoked.save(tmp_path / "first-ave.fif")
    files = tmp_path / "first-ave.fif", tmp_path / "second-ave.fif"
    assert fit(tmp_path / "out", *files, "--tmin", "-.03") == 130
    saved = read_fit(tmp_path / "out/fits/first-ave/Spike-fit.h5").to_data_frame()
    assert len(saved) == len(pd.read_csv(tmp_path / "out" / "sources.csv")) > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere.edf", "There is no file"),
        ("notes.docx", "Cannot read notes.docx"),
        ("plain_raw.fif", "no annotation or trigger"),
        ("a_raw.fif --event seizure", "no event 'seizure'.*'Spike'"),
        ("a_raw.fif --tmin 80 --tmax 120", "seconds, not ms"),
        ("a_raw.fif --epoch -30 1", "None of the 12"),
        ("a-ave.fif --condition other", "no condition 'other'"),
        ("a-ave.fif --tmin 80 --tmax 120", "in seconds"),
        ("a-ave.fif --filter 40 1", "lower value first"),
        ("a-ave.fif --method magic", "robust_l0"),
        ("a-ave.fif --atlas brodmann", "brodmann_mricron"),
        ("a-ave.fif --montage biosemi128", "montage of this cap"),
        ("a-ave.fif --forward a-ave.fif", "--forward.*cannot read"),
        ("a-ave.fif a-ave.fif", "given twice"),
    ],
)
def test_a_mistake_is_one_line(raw, evoked, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    raw.save("a_raw.fif")
    raw.copy().set_annotations(None).save("plain_raw.fif")
    evoked.save("a-ave.fif")
    (tmp_path / "notes.docx").write_text("notes")
    assert fit("out", *arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(
    ("name", "scale", "header", "row", "encoding"),
    [
        ("a.tsv", 1, "name\tx\ty\tz\timpedance", "{0}\t{1}\t{2}\t{3}\tn/a", "utf-8"),
        ("a.SFP", 100, "", "{0}  {1} {2} {3}", "utf-8"),
        ("a.csv", 1000, "Casque é\n\nZ (mm);Label;X (mm);Y (mm)", "{3};{0};{1};{2}", "cp1252"),
        ("a.txt", 1000, "", '"{0}",{1},{2},{3},', "utf-16"),
        ("a.xyz", 10, "", "1 {1} {2} {3} {0}", "utf-8-sig"),
    ],
)
def test_electrode_files(tmp_path, name, scale, header, row, encoding):
    cap = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
    rows = "\r\n".join(row.format(label, *(scale * xyz)) for label, xyz in cap.items())
    text = f"{header}\n{rows.replace('.', ',') if ';' in row else rows}\n\n"
    (tmp_path / name).write_bytes(text.encode(encoding))
    positions = read_montage(str(tmp_path / name)).positions
    assert list(positions) == list(cap)
    assert_allclose(list(positions.values()), list(cap.values()), atol=1e-9)


@pytest.mark.parametrize("line", ["Oz 0 -9", "Oz 0 -9 l.5", "Cz 0 0 9"])
def test_a_damaged_electrode_row_is_named(tmp_path, line):
    (tmp_path / "a.sfp").write_text(f"Cz 0 0 9\nFz 0 6 6\n{line}\n")
    with pytest.raises(ValueError, match="Line 3 of a.sfp"):
        read_montage(str(tmp_path / "a.sfp"))


def test_eeglab_set_takes_its_names_from_the_locs_file(shared):
    folder = shared.HERE / "eeglab"
    montage = read_montage(str(folder / "test_chans.locs"))
    epochs = conditions(folder / "test_raw.set", "square", montage=montage)["square"]
    forward = make_template_forward(epochs.info)
    assert len(epochs) == 80 and forward["nchan"] == 30 and "EOG1" not in forward.ch_names


def test_erp_core_as_it_is(shared, tmp_path):
    assert fit(tmp_path, *sorted((shared.HERE / "erp_core_p3").glob("*.fif"))) == 0
    zones = pd.read_csv(tmp_path / "zones.csv")
    assert zones.groupby(["file", "condition"]).size().tolist() == [68] * 9
    assert "stimulus/target" in set(zones["condition"]) and zones["condition"].nunique() == 3
    assert len(pd.read_csv(tmp_path / "sources.csv")) > 0


def test_meg_with_its_own_forward(shared, tmp_path):
    evoked, forward, cov = shared.sample_case("Right visual")
    evoked.save(tmp_path / "a-ave.fif")
    forward.save(tmp_path / "a-fwd.fif")
    cov.save(tmp_path / "a-cov.fif")
    model = "--forward", tmp_path / "a-fwd.fif", "--cov", tmp_path / "a-cov.fif"
    window = "--tmin", 0.08, "--tmax", 0.105, "--subjects-dir", shared.SUBJECTS_DIR
    assert fit(tmp_path / "out", tmp_path / "a-ave.fif", *model, *window) == 0
    best = pd.read_csv(tmp_path / "out" / "sources.csv").iloc[0]
    assert best["zone"] in ("lateraloccipital-lh", "lingual-lh", "pericalcarine-lh")


def test_clinical_names_match_a_given_forward_and_covariance(evoked, tmp_path):
    make_template_forward(evoked.info, spacing="ico3").save(tmp_path / "a-fwd.fif")
    renamed = {a: f"EEG {b}-REF" for a, b in zip(CLEAN, CLINICAL, strict=True)}
    clinical = evoked.copy().rename_channels(renamed)
    clinical.save(tmp_path / "a-ave.fif")
    mne.make_ad_hoc_cov(clinical.info, 3e-6).save(tmp_path / "a-cov.fif")
    model = "--forward", tmp_path / "a-fwd.fif", "--cov", tmp_path / "a-cov.fif"
    assert fit(tmp_path / "out", tmp_path / "a-ave.fif", *model, "--tmin", "-.03") == 0
    best = pd.read_csv(tmp_path / "out" / "sources.csv").iloc[0]
    assert np.linalg.norm(best[["mni_x", "mni_y", "mni_z"]] - SPIKE_MNI) < 20


def test_the_parts_of_a_recording_are_one_input(raw, tmp_path):
    raw.export(tmp_path / "a.vhdr", verbose="error")
    request = read_request(_parser().parse_args(["fit", str(tmp_path / "*"), "--out", "out"]))
    assert list(request.inputs) == ["a.vhdr"] and len(request.warnings) == 2
