"""``mne-sparse fit``: the one run loop, from a lab's files to tables, the fits and a report."""

import json
import re
import shutil
import sys
from argparse import Namespace
from collections import defaultdict
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from .. import __version__
from .._fit.cohort import group_maps
from .._fit.workers import Resume, map_subjects
from .._head.fsaverage import is_fsaverage
from .._io import bids
from .._io.names import distinct
from .._report.page import Page, make_page
from .._report.report import Section, write_report
from .._utils.files import WriteError, write_table
from . import Progress
from .analyses import Findings, choose_analysis
from .folder import DESCRIPTION, RESULTS, Folder
from .request import Request, read_request


@dataclass(frozen=True)
class SubjectOutput(Section):
    """A section of the report, whose folder also holds the fits and the rows of the tables."""

    failures: dict[str, str]

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the rows of each CSV file."""
        stored = json.loads((self.folder / "tables.json").read_text("utf-8"))
        return {name: pd.DataFrame(columns) for name, columns in stored.items()}

    def maps(self) -> dict[str, Any]:
        """Return each condition's share of the group map."""
        files = {name: self.folder / f"{number}.npy" for number, name in enumerate(self.pages)}
        return {name: np.load(file) for name, file in files.items() if file.exists()}


def run(arguments: Namespace, progress: Progress) -> int:
    """Fit every file, and keep what was finished even if some fail or the user interrupts."""
    request = read_request(arguments)
    for warning in request.warnings:
        print(f"mne-sparse: warning: {warning}", file=sys.stderr)
    with Folder(arguments.out, arguments.overwrite, request.key, request.origins()) as folder:
        analysis = choose_analysis(request, folder.work, progress.say)
        labels = list(analysis.entries)
        places = {label: folder.work / key for label, key in analysis.keys.items()}
        resume = Resume(places, save_output, load_output)
        if finished := resume.finished():
            progress.say(f"Going on from an earlier run, which finished {', '.join(finished)}.")
        done: dict[str, SubjectOutput] = {}
        failures: dict[str, str] = {}
        said: set[str] = set()

        def publish() -> None:
            ordered = {label: done[label] for label in labels if label in done}
            fitted = [
                n for n in (request.inputs if analysis.is_joint else done) if n not in failures
            ]
            write = partial(write_results, request, ordered, failures, analysis.is_joint)
            folder.publish(write, fitted)
            count = f"{len(fitted)} of {len(request.inputs)} files"
            progress.say(f"Wrote the tables, the report and the fits of {count} to {folder.out}")

        n_jobs = arguments.n_jobs if len(labels) > 1 else 1
        outcomes = map_subjects(analysis.work, analysis.entries, n_jobs, resume)
        try:
            with mne.use_log_level("warning"), closing(outcomes):
                for count, (label, output, failure) in enumerate(outcomes, 1):
                    for name, why in (output.failures if output else {label: failure}).items():
                        failures[name] = why
                        print(f"mne-sparse: error: {name}: {why}", file=sys.stderr)
                    if output:
                        done[label] = output
                        heading = f"[{count}/{len(labels)}] {label}, " * (not analysis.is_joint)
                        _show(heading, output, said, progress)
            if done:
                publish()
        except (KeyboardInterrupt, WriteError) as stop:
            if done and isinstance(stop, KeyboardInterrupt) and folder.may_replace(list(done)):
                for label in set(labels) - set(done):
                    failures.setdefault(label, "The command was interrupted before this file.")
                publish()
            if done:
                progress.say("The finished fits are kept. Run the same command to go on.")
            raise
        folder.is_complete = len(done) == len(labels)
    return 1 if failures else 0


def _show(heading: str, output: SubjectOutput, said: set[str], progress: Progress) -> None:
    """Print a file's result, its warnings, and the assumptions that no earlier file shares."""
    for name, page in output.pages.items():
        progress.say(f"{heading}{name}: {page.headline}")
    for note in output.notes:
        if note not in said:
            said.add(note)
            progress.say(f"  {note}")
    for warning in output.warnings:
        print(f"  warning: {warning}", file=sys.stderr)


def save_output(findings: Findings, folder: Path) -> None:
    """Save the fits, draw them, and keep what the results need of them."""
    pages = {}
    with mne.use_log_level("error"):
        for number, (name, description) in enumerate(findings.descriptions.items()):
            description.fit.save(folder / f"{number}.h5")
            anatomy = description.fit._result.anatomy
            if anatomy.mri_scanner is not None or (
                description.has_volume and is_fsaverage(anatomy.space.subject)
            ):
                description.fit.to_nifti(folder / f"{number}.nii.gz")
            pages[name] = asdict(make_page(description, folder / str(number)))
            if name in findings.maps:
                np.save(folder / f"{number}.npy", findings.maps[name])
    tables = {name: table.to_dict("list") for name, table in findings.tables.items()}
    fields = {key: getattr(findings, key) for key in ("notes", "warnings", "failures")}
    fields |= {"pages": pages, "trials": tables.get("trials", {})}
    (folder / "tables.json").write_text(json.dumps(tables), "utf-8")
    (folder / "output.json").write_text(json.dumps(fields), "utf-8")


def load_output(folder: Path) -> SubjectOutput:
    """Read what :func:`save_output` wrote."""
    fields = json.loads((folder / "output.json").read_text("utf-8"))
    fields["pages"] = {name: Page(**page) for name, page in fields["pages"].items()}
    return SubjectOutput(folder=folder, **fields)


def write_results(
    request: Request,
    done: dict[str, SubjectOutput],
    failures: dict[str, str],
    is_joint: bool,
    out: Path,
) -> None:
    """Fill a folder with the fits, the tables and the report."""
    stems = distinct(
        [_file_name(re.sub(r"\.\w+(\.gz)?$", "", n, flags=re.I)) for n in request.inputs]
    )
    stem_of = dict(zip(request.inputs, stems, strict=True))
    rows: dict[str, list[pd.DataFrame]] = defaultdict(list)
    for label, output in done.items():
        place = out / "fits" / ("" if is_joint else stem_of[label])
        place.mkdir(parents=True)
        for number, name in enumerate(distinct([*map(_file_name, output.pages)])):
            shutil.copyfile(output.folder / f"{number}.h5", place / f"{name}-fit.h5")
            if (volume := output.folder / f"{number}.nii.gz").exists():
                shutil.copyfile(volume, place / f"{name}-probability.nii.gz")
        for name, table in output.tables().items():
            if not is_joint:
                table.insert(0, "file", label)
            rows[name].append(table)
    for name, tables in rows.items():
        filled = [table for table in tables if len(table)] or tables[:1]
        write_table(pd.concat(filled, ignore_index=True), out / f"{name}.csv")
    maps = group_maps(output.maps() for output in done.values())
    write_report(out / "report.html", done, failures, request.warnings, maps)
    if request.data_set:
        _write_derivative(request, request.data_set, done, is_joint, out)


def _write_derivative(
    request: Request, data_set: bids.DataSet, done: dict[str, SubjectOutput], joint: bool, out: Path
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
    for label, output in done.items():
        labels = (
            [name for name in request.inputs if name not in output.failures] if joint else [label]
        )
        paths = [path for name in labels for path in request.inputs[name].recordings]
        stem = f"task-{data_set.task}" if joint else data_set.derived_stem(paths[0])
        path = out / f"{stem}_desc-sparse_sources.tsv"
        path.parent.mkdir(parents=True, exist_ok=True)
        write_table(output.tables()["sources"], path, sep="\t", na_rep="n/a")
        fields = {
            "Description": " ".join(dict.fromkeys(page.methods for page in output.pages.values())),
            "Sources": [f"bids:raw:{p.relative_to(data_set.root).as_posix()}" for p in paths],
            "Assumptions": output.notes,
            "Warnings": output.warnings,
        }
        write_json(path.with_suffix(".json"), fields)


def _file_name(text: str) -> str:
    """Keep of a user's text what is safe in a file name on any system."""
    name = re.sub(r"[^\w+-]+", "_", text).strip("_-")[-60:] or "unnamed"
    is_device = re.fullmatch(r"CON|PRN|AUX|NUL|(COM|LPT)\d", name, re.IGNORECASE)  # of Windows
    return f"{name}_" if is_device else name
