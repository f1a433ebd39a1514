"""The ``mne-sparse`` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 for success, 1 for a failure and 130 if interrupted."""
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A Windows pipe cannot carry every file's name.
            stream.reconfigure(errors="backslashreplace")
    try:
        # The scientific libraries load only now, which keeps --help quick.
        from . import demo, fit

        return demo.run(arguments.out) if arguments.command == "demo" else fit.run(arguments)
    except KeyboardInterrupt:
        print("mne-sparse: interrupted.", file=sys.stderr)
        return 130
    except (ValueError, OSError, MemoryError) as error:
        print("mne-sparse: error:", *str(error).split(), file=sys.stderr)
        return 1


def _number(text: str) -> float:
    try:
        value = float(text.replace("\u2212", "-"))
    except ValueError:
        value = float("nan")
    if not abs(value) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.25")
    return value


def _limit(text: str) -> float | None:
    return None if text.lower() == "none" else _number(text)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mne-sparse", description="Sparse EEG and MEG source localisation.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "Simulate two sources and a faulty electrode, find them, and draw the result."
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    demo.add_argument(
        "--out",
        type=_path,
        default="mne-sparse-demo.png",
        metavar="PNG",
        help="the picture to write",
    )

    about = "Localise the responses in recordings, and write a table, the fits and a report."
    fit = commands.add_parser("fit", help=about, description=about, allow_abbrev=False)
    fit.add_argument(
        "files",
        nargs="+",
        type=_path,
        metavar="FILE",
        help="evoked or epochs FIF, EEGLAB set, or raw data (EDF, BDF, BrainVision, FIF, ...)",
    )
    fit.add_argument(
        "--out", required=True, type=_path, metavar="DIR", help="folder for the results"
    )
    fit.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    fit.add_argument(
        "--n-jobs", type=int, metavar="N", help="files to fit at once; -1 for all cores"
    )

    add = fit.add_argument_group(
        "what to fit (times in seconds; 'none' is an open end)"
    ).add_argument
    add("--tmin", type=_number, metavar="S", help="start of the window (default: of the data)")
    add("--tmax", type=_number, metavar="S", help="end of the window (default: of the data)")
    span: dict[str, Any] = dict(nargs=2, metavar=("START", "END"))
    add("--baseline", type=_limit, **span, help="holds only noise; its mean is removed")
    add("--epoch", type=_number, **span, help="cut from raw data around each event (-0.2 0.8)")
    add("--filter", type=_limit, nargs=2, metavar=("LOW", "HIGH"), help="band in Hz (raw: 0.1 40)")
    add("--condition", action="append", metavar="NAME", help="average or epochs to fit; repeatable")
    add("--event", action="append", metavar="NAME", help="annotation, code or NAME=A,B; repeatable")

    add = fit.add_argument_group("the model").add_argument
    add("--method", default="robust_l0", metavar="NAME", help="a method of fit_sources (robust_l0)")
    add(
        "--forward", type=_path, metavar="FIF", help="forward for all files (default: the template)"
    )
    add("--cov", type=_path, metavar="FIF", help="single-trial noise covariance for all files")
    add("--montage", metavar="NAME|FILE", help="one of MNE's montages, or an electrode file")
    add("--atlas", metavar="NAME|FILE", help="atlas, or NIfTI/MGZ label volume (aparc)")
    add("--subjects-dir", type=_path, metavar="DIR", help="FreeSurfer subjects folder")
    return parser
