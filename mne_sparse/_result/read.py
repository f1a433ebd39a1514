"""Reading any kind of result."""

from os import PathLike
from typing import Any

from .file import read_record
from .fit import SparseFit
from .group import GroupFit
from .rhythm import RhythmFit


def read_fit(fname: str | PathLike[str]) -> Any:
    """Read a result that its ``save`` method wrote, with this or any earlier release.

    Parameters
    ----------
    fname : path-like
        The HDF5 file.

    Returns
    -------
    fit : SparseFit | RhythmFit | GroupFit
        The result, of the class that was saved, with its moments in A·m.

    Examples
    --------
    >>> fit.save("subject-fit.h5")
    >>> mne_sparse.read_fit("subject-fit.h5").to_data_frame().equals(fit.to_data_frame())
    True
    """
    kind, record, extra = read_record(fname)
    if kind == "evoked":
        return SparseFit(record)
    return {"rhythm": RhythmFit, "group": GroupFit}[kind](record, extra)
