"""The HDF5 file of a fit. doc/file_format.rst describes it; nothing in it is pickled."""

import hashlib
import io
import json
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from os import PathLike
from pathlib import Path
from typing import Any, get_type_hints

import mne
import numpy as np

from .._solvers.types import Source
from .._utils.files import replacing
from .result import Measure, Result

FORMAT, VERSION = "mne-sparse fit", 4


def check_target(fname: str | PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that cannot be written, or that would be replaced unasked."""
    path = Path(fname).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, such as subject-fit.h5.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
    return path


def write_result(result: Result[Any], fname: str | PathLike[str], overwrite: bool) -> None:
    """Write a result. The file is either whole or untouched."""
    import h5py

    with replacing(check_target(fname, overwrite)) as partial:
        # HDF5 crashes the process if a write fails, so it writes to memory.
        with h5py.File(content := io.BytesIO(), "w") as file:
            file.attrs.update(format=FORMAT, version=VERSION, kind=result.measure.KIND)
            _write(file, result)
            file.attrs["sha256"] = _checksum(file)
        partial.write_bytes(content.getvalue())


def read_result(
    fname: str | PathLike[str],
    measures: Mapping[str, type[Measure]],
    migrate: Callable[[Any, int, str], Result[Any]],
) -> Result[Any]:
    """Read a result of one of some kinds; ``migrate(file, version, kind)`` reads older files."""
    import h5py

    path = Path(fname).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give one written by SparseFit.save.")
    foreign = f"{path} is not an mne-sparse fit. Give a file written by SparseFit.save."
    with path.open("rb") as start:
        if not b"\x89HDF\r\n\x1a\n".startswith(start.read(8)):
            raise ValueError(foreign)
    try:
        with h5py.File(path, "r") as file:
            name, version = str(file.attrs.get("format")), int(file.attrs.get("version", 0))
            kind = str(file.attrs.get("kind", "evoked"))
            if name == FORMAT and version < 3:
                return migrate(file, version, kind)
            if name == FORMAT and version <= VERSION:
                if file.attrs["sha256"] != _checksum(file):
                    raise ValueError("The checksum differs.")
                sources = tuple(
                    read_source(file[f"sources/{i}"]) for i in range(len(file["sources"]))
                )
                measure = _read(file["measure"], measures[kind])
                return _read(file, Result, sources=sources, measure=measure)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated or damaged. Copy it again from its origin, or repeat the fit."
        ) from error
    if name != FORMAT:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format version {version}, and this mne-sparse reads up to {VERSION}. It was "
        "written by a newer release: upgrade mne-sparse."
    )


def _write(group: Any, item: Any) -> None:
    """Write a dataclass: arrays as datasets, objects as groups, and the rest as JSON."""
    values = {}
    for name, value in ((f.name, getattr(item, f.name)) for f in fields(item)):
        if isinstance(value, np.ndarray):
            _write_array(group, name, value)
        elif isinstance(value, mne.Evoked | mne.Info):
            _write_recording(group.create_group(name), value)
        elif is_dataclass(value):
            _write(group.create_group(name), value)
        elif name == "sources":
            sources = group.create_group(name)
            for i, source in enumerate(value):
                _write_source(sources.create_group(str(i)), source)
        elif name == "vertices":
            for i, vertices in enumerate(value):
                _write_array(group, f"vertices/{i}", vertices)
        else:
            values[name] = value
    _write_array(group, "values", np.frombuffer(json.dumps(values).encode(), np.uint8))


def _read(group: Any, cls: Any, **given: Any) -> Any:
    """Undo :func:`_write`. A field that the file lacks takes its default."""
    values = read_json(group["values"]) | given
    for name, kind in get_type_hints(cls).items():
        if name in values or name not in group:
            continue
        item = group[name]
        if name == "vertices":
            values[name] = [item[str(i)][()] for i in range(len(item))]
        elif is_dataclass(kind):
            values[name] = _read(item, kind)
        elif hasattr(item, "keys"):
            own = read_json(item["values"])
            values[name] = info = read_info(item["info"][()], own.pop("channel_names"))
            if "data" in item:
                values[name] = make_evoked(item["data"][()], info, **own)
        else:
            values[name] = item[()]
    return cls(**values)


def _write_array(group: Any, name: str, array: Any) -> None:
    group.create_dataset(name, data=array, compression="gzip" if array.size else None)


def _write_source(group: Any, source: Source) -> None:
    for name, value in vars(source).items():
        if isinstance(value, np.ndarray):
            _write_array(group, name, value)
        elif value is not None:
            group.attrs[name] = value


def read_source(group: Any) -> Source:
    """Read one row of the table."""
    scalars = {key: np.asarray(value).item() for key, value in group.attrs.items()}
    return Source(**scalars, **{key: group[key][()] for key in group})


def _write_recording(group: Any, item: mne.Evoked | mne.Info) -> None:
    info = (item.info if isinstance(item, mne.Evoked) else item).copy()
    # FIF holds only ASCII names.
    spelled = {ascii(name): name for name in info.ch_names if not name.isascii()}
    mne.rename_channels(info, {name: key for key, name in spelled.items()})
    values: dict[str, Any] = {"channel_names": spelled}
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(path := Path(folder, "fit-info.fif"), info)
        _write_array(group, "info", np.frombuffer(path.read_bytes(), np.uint8))
    if isinstance(item, mne.Evoked):
        _write_array(group, "data", item.data)
        values |= {"tmin": float(item.times[0]), "sfreq": float(info["sfreq"])}
        values |= {"nave": float(item.nave), "comment": item.comment}
    _write_array(group, "values", np.frombuffer(json.dumps(values).encode(), np.uint8))


def read_json(dataset: Any) -> Any:
    """Read a dataset of bytes as JSON."""
    return json.loads(dataset[()].tobytes())


def read_info(content: Any, channel_names: dict[str, str]) -> mne.Info:
    """Read the bytes of a FIF file, and restore the names that FIF cannot spell."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "fit-info.fif")).write_bytes(content.tobytes())
        info = mne.io.read_info(path, verbose="error")
    mne.rename_channels(info, channel_names)
    return info


def make_evoked(
    data: Any, info: mne.Info, tmin: float, sfreq: float, nave: float, comment: str
) -> mne.Evoked:
    """Rebuild an average. FIF rounds the sampling rate, and MNE the start to a whole sample."""
    info = mne.Info({**info.copy(), "sfreq": sfreq})
    evoked = mne.EvokedArray(data, info, tmin, comment, verbose="error")
    evoked.nave = int(nave) if nave.is_integer() else nave
    return evoked.shift_time(tmin, relative=False)


def _checksum(file: Any) -> str:
    """Return the SHA-256 of all names, attributes and datasets; HDF5 checks no attribute."""
    digest = hashlib.sha256()

    def add(name: str, item: Any) -> None:
        attributes = {k: np.asarray(v).item() for k, v in item.attrs.items() if k != "sha256"}
        digest.update(json.dumps([name, attributes], sort_keys=True).encode())
        if not hasattr(item, "keys"):
            digest.update(f"{item.dtype.str}{item.shape}".encode() + item[()].tobytes())

    add("", file)
    file.visititems(add)
    return digest.hexdigest()
