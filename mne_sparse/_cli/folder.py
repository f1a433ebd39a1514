"""The results folder: one command at a time, what is finished is kept, what is shown is whole."""

import json
import re
import shutil
import signal
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import mne
import pandas as pd
from filelock import FileLock, Timeout

from .. import __version__
from .._head.fsaverage import is_fsaverage
from .._io import bids
from .._io.names import distinct
from .._report.page import Findings, Section, write_report, write_section
from .._utils.files import MANIFEST, scratch_folder, write_table, writing
from . import handling
from .request import Request

#: The files that a run replaces or removes, besides the fits that it writes.
RESULTS = ["sources.csv", "zones.csv", "trials.csv", "spikes.csv", "report.html"]
RESULTS += ["time_courses.csv", "contrast.csv", "model.csv", "power.csv", "fits/group-fit.h5"]
DESCRIPTION = "dataset_description.json"
_DERIVED = ("sub-*/**/*_desc-sparse_sources.*", "*_desc-sparse_sources.*")


def is_other_data_set(out: Path) -> bool:
    """Tell whether a folder is a BIDS data set that this command did not write."""
    try:
        fields = json.loads((out / DESCRIPTION).read_text("utf-8"))
        return fields["GeneratedBy"][0]["Name"] != "mne-sparse"
    except (OSError, ValueError, LookupError, TypeError):
        return (out / DESCRIPTION).exists()


class Folder:
    """Results are made in a hidden folder, and take the place of the earlier ones all at once."""

    def __init__(self, request: Request) -> None:
        self.out, self._overwrite = request.arguments.out, request.arguments.overwrite
        self.work, self.is_complete = self.out / ".unfinished", False
        self._shown, self._lock = self.work / "shown.json", FileLock(self.work / "lock", timeout=0)
        # What results come from: the files of each label, and a digest of all else.
        self._origins = {n: [str(p.resolve()) for p in f.paths] for n, f in request.inputs.items()}
        self._options = request.key

    def __enter__(self) -> Self:
        try:
            self.work.mkdir(parents=True, exist_ok=True)
            with scratch_folder(self.out):
                self._lock.acquire()
        except Timeout:
            raise OSError(
                f"Another mne-sparse command is writing to {self.out}. Wait until it has ended, "
                "or choose another --out."
            ) from None
        except OSError as error:
            raise OSError(
                f"--out {self.out} is not a folder you can write to ({error.strerror})."
            ) from error
        try:
            self._check(list(self._origins))
        except FileExistsError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        """Remove the hidden folder, unless a rerun can go on from it."""
        if self.is_complete or not any(self.work.glob(f"*/{MANIFEST}")):
            for path in filter(Path.is_dir, list(self.work.iterdir())):
                shutil.rmtree(path, ignore_errors=True)
            self._shown.unlink(missing_ok=True)
        self._lock.release()
        with suppress(OSError):  # It holds finished fits, or the next command has begun.
            if {path.name for path in self.work.iterdir()} <= {"lock"}:
                (self.work / "lock").unlink(missing_ok=True)
                self.work.rmdir()

    def _earlier(self) -> list[Path]:
        paths = [self.out / name for name in RESULTS]
        paths += [path for pattern in _DERIVED for path in self.out.glob(pattern)]
        if not is_other_data_set(self.out):
            paths.append(self.out / DESCRIPTION)
        return [path for path in paths if path.is_file()]

    def may_replace(self, labels: list[str]) -> bool:
        """Tell whether the results of these labels would replace nothing but their own."""
        if not self._earlier() and not any(self.out.glob("fits/*/*-fit.h5")):
            return True
        try:
            shown = json.loads(self._shown.read_text("utf-8"))
            ours = {label: self._origins.get(label) for label in labels}
            return shown["options"] == self._options and shown["origins"].items() <= ours.items()
        except (OSError, ValueError, KeyError):
            return False

    def _check(self, labels: list[str]) -> None:
        if not self._overwrite and not self.may_replace(labels):
            first = [*self._earlier(), *self.out.glob("fits/*/*-fit.h5")][0]
            raise FileExistsError(f"{first} exists. Add --overwrite, or choose another --out.")

    def publish(self, write: Callable[[Path], None], labels: list[str]) -> None:
        """Let ``write`` fill a folder, then move its files into place: all of them, or none."""
        self._check(labels)
        with writing(self.out), scratch_folder(self.work) as scratch:
            new, old = scratch / "new", scratch / "old"
            (new / self.work.name).mkdir(parents=True)
            write(new)
            shown = {"options": self._options, "origins": {n: self._origins[n] for n in labels}}
            (new / self._shown.relative_to(self.out)).write_text(json.dumps(shown), "utf-8")
            names = [path.relative_to(new) for path in new.rglob("*") if path.is_file()]
            replaced = {path.relative_to(self.out) for path in self._earlier()}
            replaced |= {name for name in names if (self.out / name).is_file()}
            moves = [(self.out / name, old / name, name) for name in sorted(replaced)]
            moves += [(new / name, self.out / name, name) for name in names]
            held: list[int] = []  # Ctrl-C and SIGTERM wait until all is moved.
            try:
                with handling(lambda number, _: held.append(number), signal.SIGINT, signal.SIGTERM):
                    self._move_all(moves)
            finally:
                if held:
                    signal.raise_signal(held[0])

    def _move_all(self, moves: list[tuple[Path, Path, Path]]) -> None:
        for count, (source, target, name) in enumerate(moves):
            try:
                with writing(self.out / name):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    source.replace(target)
            except OSError:  # On Windows, a table that is open in a spreadsheet cannot be moved.
                for source, target, _ in reversed(moves[:count]):
                    target.replace(source)
                raise


def save_findings(findings: Findings, folder: Path) -> None:
    """Keep a file's fits, under the names that they will have, and its section of the report."""
    (fits := folder / "fits").mkdir()
    names = distinct([*map(_file_name, findings.descriptions)])
    with mne.use_log_level("error"):
        for name, own in zip(names, findings.descriptions.values(), strict=True):
            own.fit.save(fits / f"{name}-fit.h5")
            anatomy = own.fit._result.anatomy
            on_template = own.has_volume and is_fsaverage(anatomy.space.subject)
            if on_template or anatomy.mri_scanner is not None:
                own.fit.to_nifti(fits / f"{name}-probability.nii.gz")
        write_section(findings, folder)


def write_results(
    request: Request, done: dict[str, Section], failures: dict[str, str], out: Path
) -> None:
    """Fill a folder with the fits, the tables and the report."""
    stems = [_file_name(re.sub(r"\.\w+(\.gz)?$", "", n, flags=re.I)) for n in request.inputs]
    stem_of = dict(zip(request.inputs, distinct(stems), strict=True))
    rows: dict[str, list[pd.DataFrame]] = defaultdict(list)
    is_group = request.arguments.group
    for label, section in done.items():
        (place := out / "fits" / ("" if is_group else stem_of[label])).mkdir(parents=True)
        for file in (section.folder / "fits").iterdir():
            shutil.copyfile(file, place / file.name)
        for name, columns in section.tables.items():
            rows[name].append(pd.DataFrame(columns if is_group else {"file": label, **columns}))
    for name, tables in rows.items():
        filled = [table for table in tables if len(table)] or tables[:1]
        write_table(pd.concat(filled, ignore_index=True), out / f"{name}.csv")
    write_report(out / "report.html", done, failures, request.warnings)
    if request.data_set and not is_other_data_set(request.arguments.out):
        _write_derivative(request, request.data_set, done, out)


def _write_derivative(
    request: Request, data_set: bids.DataSet, done: dict[str, Section], out: Path
) -> None:
    """Add what makes the results a BIDS derivative data set."""

    def write_json(path: Path, fields: dict[str, Any]) -> None:
        path.write_text(json.dumps(fields, indent=2) + "\n", "utf-8")

    description = {
        "Name": f"mne-sparse: sources of task {data_set.task}",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "mne-sparse", "Version": __version__}],
        "SourceDatasets": [{"URL": data_set.root.as_uri()}],
        "DatasetLinks": {"raw": data_set.root.as_uri()},
    }
    write_json(out / DESCRIPTION, description)
    # The specification has no suffix for a table of sources yet.
    unspecified = [name for name in RESULTS if "/" not in name] + ["fits", "*_sources.*"]
    (out / ".bidsignore").write_text("\n".join(unspecified) + "\n", "utf-8")
    inputs, is_group = request.inputs, request.arguments.group
    for label, section in done.items():
        paths = [p for n in request.fitted([label], section.failures) for p in inputs[n].recordings]
        stem = f"task-{data_set.task}" if is_group else data_set.derived_stem(paths[0])
        path = out / f"{stem}_desc-sparse_sources.tsv"
        path.parent.mkdir(parents=True, exist_ok=True)
        write_table(pd.DataFrame(section.tables["sources"]), path, sep="\t", na_rep="n/a")
        fields = {
            "Description": " ".join(
                dict.fromkeys(own["methods"] for own in section.pages.values())
            ),
            "Sources": [f"bids:raw:{p.relative_to(data_set.root).as_posix()}" for p in paths],
            "Assumptions": section.notes,
            "Warnings": section.warnings,
        }
        write_json(path.with_suffix(".json"), fields)


def _file_name(text: str) -> str:
    """Keep of a user's text what is safe in a file name on any system."""
    name = re.sub(r"[^\w+-]+", "_", text).strip("_-")[-60:] or "unnamed"
    is_device = re.fullmatch(r"CON|PRN|AUX|NUL|(COM|LPT)\d", name, re.IGNORECASE)  # of Windows
    return f"{name}_" if is_device else name
