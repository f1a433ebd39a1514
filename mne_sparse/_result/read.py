"""Reading any kind of result, of any released version."""

import zipfile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from .._head.anatomy import Anatomy, lobe_index
from .._head.space import Space
from .._prepare.response import explained
from .._solvers.types import Source
from .file import make_evoked, read_info, read_json, read_result, read_source
from .fit import SparseFit
from .group import GroupCourses, GroupFit, GroupPower, GroupRhythmFit
from .result import Measure, Result
from .rhythm import PowerChanges, RhythmFit
from .spikes import SpikeCourses, read_spike_fit
from .time_courses import Moments, TimeCourses, unit_vectors

#: The public class of each kind of measure.
FITS: dict[type[Measure], Any] = {
    TimeCourses: SparseFit,
    SpikeCourses: SparseFit,
    PowerChanges: RhythmFit,
    GroupCourses: GroupFit,
    GroupPower: GroupRhythmFit,
}


def read_fit(fname: str | PathLike[str]) -> Any:
    """Read a result that its ``save`` method wrote, with this or any earlier release.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    fit : SparseFit | RhythmFit | GroupFit | GroupRhythmFit
        The result, of the class that was saved, with its moments in A·m.

    Examples
    --------
    >>> fit.save("subject-fit.h5")
    >>> mne_sparse.read_fit("subject-fit.h5").to_data_frame().equals(fit.to_data_frame())
    True
    """
    import h5py

    if zipfile.is_zipfile(path := Path(fname).expanduser()) and not h5py.is_hdf5(path):
        return read_spike_fit(path, read_fit)
    result = read_result(fname, {measure.KIND: measure for measure in FITS}, _migrate)
    return FITS[type(result.measure)](result)


def _migrate(file: Any, version: int, kind: str) -> Result[Any]:
    """Read a file of version 1 or 2, which holds everything at its root."""
    arrays = {key: file[key][()] for key in file if key not in ("sources", "extra")}
    values = read_json(file["values"])
    if version == 1:
        sources = tuple(
            Source(location, arrays[f"members_{i}"], radius, extent, arrays.get(f"probability_{i}"))
            for i, (location, radius, extent) in enumerate(values["sources"])
        )
    else:
        groups = file.get("sources", {})
        sources = tuple(read_source(groups[str(i)]) for i in range(len(groups)))
    space = Space(
        kind=values["space"]["kind"],
        subject=values["space"]["subject"],
        vertices=[arrays[f"vertices_{i}"] for i in range(values["space"]["n"])],
        **{name: arrays[name] for name in ("positions", "normals", "mri_head")},
    )
    anatomy = Anatomy(
        space=space,
        mni=arrays["mni"],
        zone_index=arrays["zone_index"],
        unzoned=arrays.get("unzoned", np.zeros(0, int)),
        lobe_index=lobe_index(values["zone_names"], arrays["zone_index"]),
        **{name: values[name] for name in ("zone_names", "atlas", "subjects_dir")},
    )
    extra = {key[6:]: item for key, item in values.items() if key.startswith("extra/")}
    extra |= {key: item[()] for key, item in file.get("extra", {}).items()}
    return Result(
        anatomy=anatomy,
        sources=sources,
        active=arrays["active"],
        bad_channels=values["outlier_channels"],
        notes=values["assumptions"],
        measure=_old_measure(kind, arrays, values, extra),
        **{name: values[name] for name in ("has_probability", "converged", "settings")},
    )


def _old_measure(
    kind: str, arrays: dict[str, Any], values: dict[str, Any], extra: dict[str, Any]
) -> Measure:
    info = read_info(arrays["info"], values.get("channel_names", {}))
    measured, residual = (
        make_evoked(arrays[name], info, **values["evoked"]) for name in ("measured", "residual")
    )
    names = ("vectors", "main", "source_signs", "courses", "directions")
    moments = Moments(measured.times, measured.info["sfreq"], *(arrays.get(n) for n in names))  # type: ignore[arg-type]
    if kind == "group":
        return GroupCourses(moments=moments, explained=values["explained"], **extra)
    if kind == "rhythm":
        return PowerChanges(
            info=info,
            measured=measured.data[:, 0],
            residual=residual.data[:, 0],
            directions=unit_vectors(arrays["directions"]),
            **extra,
        )
    if "explained" not in values:
        good = ~np.isin(info.ch_names, values["outlier_channels"])
        types = np.array(info.get_channel_types())[good].tolist()
        values["explained"] = explained(measured.data[good], residual.data[good], types)
    return TimeCourses(
        moments=moments,
        operator=arrays["operator"],
        measured=measured,
        residual=residual,
        gof_times=arrays["gof_times"],
        scale=arrays.get("scale"),
        **{k: values[k] for k in ("gof", "explained", "artefacts", "doubt") if k in values},
    )
