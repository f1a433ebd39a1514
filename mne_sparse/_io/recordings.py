"""Opening a recording of any format that MNE reads."""

import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from .._problem.conditions import Recording

Contents: TypeAlias = list[mne.Evoked] | mne.BaseEpochs | mne.io.BaseRaw


def read_recording(path: Path) -> Contents:
    """Return a file's averages, epochs or continuous data, loaded."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path.name} is empty. Copy it again from its origin.")
    try:
        with lower_case_extension(path) as readable:
            contents = _read(readable)
    except Exception as error:  # MNE's readers raise every kind on a damaged file.
        reason = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(
            f"Cannot read {path.name}: {reason.rstrip('.')}. Give a whole evoked, epochs or raw "
            "file of a format that MNE reads."
        ) from error
    return contents


def _read(path: Path) -> Contents:
    if path.name.endswith((".fif", ".fif.gz")):
        kind = mne.what(path)
        if kind == "evoked":
            return [e for e in mne.read_evokeds(path, verbose="error") if e.kind == "average"]
        if kind == "epochs":
            return mne.read_epochs(path, verbose="error")
        if kind != "raw":
            raise ValueError("it is damaged" if kind == "unknown" else f"it is a {kind} file")
        return mne.io.read_raw_fif(path, preload=True, verbose="error")
    if path.suffix == ".eeg" and path.with_suffix(".vhdr").exists():
        path = path.with_suffix(".vhdr")
    try:
        return mne.io.read_raw(path, preload=True)
    except Exception as error:
        if path.suffix == ".set" and "trials" in str(error):
            return _read_eeglab_epochs(path)
        if path.suffix in (".edf", ".bdf") and "latin1" in str(error):
            return mne.io.read_raw(path, preload=True, encoding="latin1")
        raise


def _read_eeglab_epochs(path: Path) -> mne.BaseEpochs:
    """Name each trial after the event at its time zero; MNE joins all its events' names."""
    epochs = mne.read_epochs_eeglab(path, verbose="error")
    marks, sfreq = mne.read_annotations(path), epochs.info["sfreq"]
    trials, samples = np.divmod(np.round(marks.onset * sfreq).astype(int), len(epochs.times))
    at_zero = np.abs(epochs.times[samples]) < 1.5 / sfreq
    trials, first = np.unique(trials[at_zero], return_index=True)
    if np.array_equal(trials, np.arange(len(epochs))):
        names, codes = np.unique([*marks.description[at_zero][first]], return_inverse=True)
        epochs.events[:, 2] = codes + 1
        epochs.event_id = {str(name): code for code, name in enumerate(names, 1)}
    return epochs


@contextmanager
def lower_case_extension(path: Path) -> Iterator[Path]:
    """Yield a name for a file, and its companions, that MNE's case-sensitive readers accept."""
    if path.name == _lowered(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            for file in [path, *path.parent.iterdir()]:
                for link in (Path(folder, _lowered(file)), Path(folder, file.name)):
                    if not link.is_symlink():
                        link.symlink_to(file.absolute())
            alias = Path(folder, _lowered(path))
        except OSError:  # Windows may forbid links, and ignores case.
            alias = path.with_name(_lowered(path))
        yield alias


def _lowered(path: Path) -> str:
    extension = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    return path.name.removesuffix(extension) + extension.lower()


def split_conditions(contents: list[mne.Evoked] | mne.BaseEpochs) -> dict[str, Recording]:
    """Name each average, or the trials of each kind of event."""
    if isinstance(contents, mne.BaseEpochs):
        kinds = {name: contents.events[:, 2] == code for name, code in contents.event_id.items()}
        return {name: contents[chosen] for name, chosen in kinds.items() if chosen.any()}
    return dict(zip(distinct([condition_name(e.comment) for e in contents]), contents, strict=True))


def condition_name(comment: str | None) -> str:
    """Return an average's name without the trial shares that MNE writes into it.

    "0.52 × tone/low + 0.48 × tone/high" is "tone" for every subject, whatever their shares.
    """

    def shorten(match: re.Match[str]) -> str:
        terms = [term.split(" × ") for term in match[0].split(" + ")]
        if abs(sum(float(share) for share, _ in terms) - 1) > 0.01 * len(terms):
            return match[0]
        tags = [name.split("/") for _, name in terms]
        common = [tag for tag in tags[0] if all(tag in others for others in tags)]
        return "/".join(common) or " + ".join(name for _, name in terms)

    term = r"0\.\d+ × [^+()×]*[^+()×\s]"
    return re.sub(rf"{term}( \+ {term})+", shorten, comment or "average")


def file_labels(paths: Sequence[Path]) -> list[str]:
    """Return the files' names, with as many of their folders as it takes to tell them apart."""
    parts = [path.absolute().parts for path in paths]
    for depth in range(1, max(map(len, parts), default=0) + 1):
        labels = ["/".join(part[-depth:]) for part in parts]
        if len(set(labels)) == len(labels):
            return labels
    repeated = Counter(path.absolute() for path in paths).most_common(1)[0][0]
    raise ValueError(f"{repeated} is given twice. Give each file once.")


def distinct(names: Sequence[str]) -> list[str]:
    """Number the names that repeat an earlier one, in any case."""
    taken: set[str] = set()
    result = []
    for name in names:
        candidate, count = name, 1
        while candidate.casefold() in taken:
            count += 1
            candidate = f"{name}-{count}"
        taken.add(candidate.casefold())
        result.append(candidate)
    return result
