"""Full disks, signals, a damaged cache, and results that must not be replaced."""

import codecs
import errno
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from labs import WINDOW, average, continuous, eeg_info
from numpy.testing import assert_array_equal

from mne_sparse import GroupFit, SparseFit, fit_sources, make_template_forward, read_fit
from mne_sparse._cli import _parser, main
from mne_sparse._cli import fit as fit_command
from mne_sparse._cli import folder as results
from mne_sparse._cli.request import read_request
from mne_sparse._utils.files import replacing, whole_folder, write_table


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Two files, ``run(*options)``, and the files that were fitted. No brain is drawn."""
    for seed, name in enumerate("ab"):
        average(seed=seed).save(tmp_path / f"{name}-ave.fif")
    fitted, faults, load = [], {}, fit_command.load_conditions

    def watched(paths, *arguments):
        faults.pop(paths[0].name[0], lambda: None)()
        fitted.append(paths[0].name[0])
        return load(paths, *arguments)

    monkeypatch.setattr(fit_command, "load_conditions", watched)
    monkeypatch.setattr(SparseFit, "plot", lambda *_, **__: None)
    monkeypatch.setattr("mne_sparse._report.page.plot_group_map", lambda *_, **__: None)
    line = ["fit", str(tmp_path / "*.fif"), "--out", str(tmp_path / "out"), "--tmin", ".06"]
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda *options: main([*line, *options]), fitted, faults
    signal.signal(signal.SIGINT, before)


def shown(folder):
    files = [path for path in (folder / "out").rglob("*") if ".unfinished" not in path.parts]
    return {path: path.read_bytes() for path in files if path.is_file()}


def full_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_rerun_goes_on_from_the_finished_files(study, tmp_path, number, status):
    run, fitted, faults = study
    faults["b"] = partial(signal.raise_signal, number)
    assert run() == status
    assert set(pd.read_csv(tmp_path / "out/sources.csv")["file"]) == {"a-ave.fif"}
    assert run("--tmax", ".2") == 1  # Other options would replace them.
    assert run() == 0 and fitted == ["a", "b"]
    assert pd.read_csv(tmp_path / "out/sources.csv")["file"].nunique() == 2
    assert not (tmp_path / "out/.unfinished").exists()


def test_a_file_that_changed_is_fitted_again(study, tmp_path):
    run, fitted, faults = study
    faults["b"] = partial(signal.raise_signal, signal.SIGINT)
    run()
    average(seed=5).save(tmp_path / "a-ave.fif", overwrite=True)
    assert run() == 0 and fitted == ["a", "a", "b"]


def test_old_results_stay_whole_until_the_new_are(study, tmp_path, monkeypatch, capsys):
    run, fitted, faults = study
    run()
    old, again = shown(tmp_path), partial(run, "--overwrite", "--tmax", ".12")
    faults["b"] = partial(signal.raise_signal, signal.SIGINT)
    assert again() == 130 and shown(tmp_path) == old

    replace = Path.replace

    def locked(source, target):
        return full_disk() if source.parts[-2:] == ("new", "zones.csv") else replace(source, target)

    for owner, name, fault in (
        (SparseFit, "save", full_disk),
        (results, "write_report", full_disk),
        (Path, "replace", locked),
    ):
        capsys.readouterr()
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, fault)
            assert again() == 1 and shown(tmp_path) == old
        (line,) = capsys.readouterr().err.splitlines()
        assert "Cannot write" in line and "No space left" in line
    assert again() == 0 and fitted.count("a") == 2
    assert all(content != old[path] for path, content in shown(tmp_path).items())


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_fails_is_one_line(tmp_path):
    fit_sources(average(), **WINDOW).save(tmp_path / "a-fit.h5")
    code = (
        "import mne_sparse, resource; fit = mne_sparse.read_fit('a-fit.h5')\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        "try: fit.save('a-fit.h5', overwrite=True)\n"
        "except OSError as error: raise SystemExit(str(error))"
    )
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    (line,) = run.stderr.splitlines()
    assert run.returncode == 1 and line.startswith("Cannot write a-fit.h5")
    assert len(read_fit(tmp_path / "a-fit.h5").to_data_frame())


def test_zeros_in_the_cached_gain_are_noticed(tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_SPARSE_CACHE", str(tmp_path))
    before = make_template_forward(eeg_info(), spacing="ico3")["sol"]["data"]
    (file,) = tmp_path.rglob("gain.npy")
    content = file.read_bytes()
    file.write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))
    assert not np.load(file)[-1].any()
    assert_array_equal(make_template_forward(eeg_info(), spacing="ico3")["sol"]["data"], before)


def test_another_study_with_the_same_names_replaces_nothing(study, tmp_path, capsys):
    run, _, _ = study
    (tmp_path / "b-ave.fif").write_bytes(b"damaged")
    assert run() == 1
    old, other = shown(tmp_path), tmp_path / "other"
    other.mkdir()
    for name in "ab":
        average(seed=7).save(other / f"{name}-ave.fif")
    assert main(["fit", str(other / "*.fif"), "--out", str(tmp_path / "out"), "--tmin", ".06"]) == 1
    assert "--overwrite" in capsys.readouterr().err and shown(tmp_path) == old
    # Nor does a rerun in which the file that had a result has none.
    (tmp_path / "a-ave.fif").write_bytes(b"damaged")
    average().save(tmp_path / "b-ave.fif", overwrite=True)
    assert run() == 1 and "--overwrite" in capsys.readouterr().err and shown(tmp_path) == old


def test_a_second_command_in_one_folder_is_refused_at_once(study, capsys):
    run, fitted, faults = study
    statuses = []
    faults["b"] = lambda: statuses.append(run("--overwrite"))
    assert run() == 0 and statuses == [1] and fitted == ["a", "b"]
    assert "Another mne-sparse command" in capsys.readouterr().err


def test_a_locked_table_is_named_and_the_groups_fit_is_kept(study, tmp_path, monkeypatch, capsys):
    run, _, _ = study
    (table := tmp_path / "out" / "sources.csv").parent.mkdir()
    table.write_text("open in a spreadsheet")
    replace = Path.replace

    def locked(source, target):
        if source == table:
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(source, target)

    monkeypatch.setattr(GroupFit, "plot", lambda *_, **__: None)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", locked)
        assert run("--group", "--overwrite") == 1
    assert f"{table}: Permission denied. Close it" in capsys.readouterr().err
    monkeypatch.setattr(fit_command, "run_group", None)
    assert run("--group", "--overwrite") == 0 and "source" in pd.read_csv(table)


def test_a_result_goes_stale_with_any_file_that_it_was_read_from(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("closed", "open"):
        continuous()[0].export(f"{name}.vhdr", verbose="error")
    Path("open.vhdr").write_text(
        Path("open.vhdr").read_text("utf-8").replace("open.e", "x.e"), "utf-8"
    )
    Path("open.eeg").rename("x.eeg")
    Path("subjects/fsaverage/label").mkdir(parents=True)
    line = "fit closed.vhdr --band 8 13 --control open.vhdr --subjects-dir subjects --out out"

    def key():
        return read_request(_parser().parse_args(line.split())).key_of("closed.vhdr")

    keys = [key(), key()]
    for name in ("closed.eeg", "x.eeg", "open.vmrk", "subjects/fsaverage/label/lh.aparc.annot"):
        Path(name).write_bytes(b"new")
        keys.append(key())
    assert keys[0] == keys[1] and len(set(keys)) == 5


@pytest.mark.skipif(sys.platform == "win32", reason="needs permission bits")
def test_results_are_not_made_in_a_private_folder(tmp_path):
    """On Windows they would keep its permissions."""
    (tmp_path / "plain").mkdir()
    with replacing(tmp_path / "a") as file, whole_folder(tmp_path / "b") as folder:
        file.touch()
        modes = {path.stat().st_mode for path in (file.parent, folder.parent, tmp_path / "plain")}
    assert len(modes) == 1


@pytest.mark.parametrize("name", ["Zoe", "Zoë цель"])
def test_a_table_tells_a_spreadsheet_its_encoding(tmp_path, name):
    write_table(pd.DataFrame({"file": [name]}), tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["file"][0] == name
    assert (tmp_path / "a.csv").read_bytes().startswith(codecs.BOM_UTF8) != name.isascii()
