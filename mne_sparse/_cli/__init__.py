"""The ``mne-sparse`` command."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._utils.progress import Pulse

_PATIENCE = 5.0  # seconds of silence


class Progress(Pulse):
    """Prints lines, and between them a sign of life."""

    def __init__(self) -> None:
        super().__init__(self.say, "working", _PATIENCE)

    def say(self, line: str) -> None:
        """Print a line at once."""
        self.postpone()
        try:
            print(f"{line}\n", end="", flush=True)
        except OSError:  # Its reader, such as head, has gone. The results are still wanted.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


class _Once(argparse.Action):
    """An option that serves all files. A second one would silently take the first one's place."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (None, values):
            parser.error(f"{flag} is given twice, but one serves all files. Run a command for each")
        setattr(namespace, self.dest, values)


class _Terminated(KeyboardInterrupt):
    """A scheduler's request to stop, which is handled as Ctrl-C is."""


def _terminate(*_: object) -> None:
    raise _Terminated


@contextmanager
def handling(handler: Callable[..., Any], *numbers: int) -> Iterator[None]:
    """Let a function take some signals within a block. Only the main thread gets any."""
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in numbers if is_main}
    try:
        yield
    finally:
        for number, own in previous.items():
            signal.signal(number, own)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 for success, 1 for a failure, 130 for Ctrl-C, 143 for SIGTERM."""
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A Windows pipe cannot carry every file's name.
            stream.reconfigure(errors="backslashreplace")
    try:
        with handling(_terminate, signal.SIGTERM), Progress() as progress:
            # The scientific libraries load only now, which keeps --help quick.
            return import_module(f"{__name__}.{arguments.command}").run(arguments, progress)
    except KeyboardInterrupt as stop:
        print("mne-sparse: interrupted.", file=sys.stderr)
        return 143 if isinstance(stop, _Terminated) else 130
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


def _section(parser: argparse.ArgumentParser, title: str) -> tuple[Any, Any]:
    """Return what adds an option under a title, and what adds one that may be given only once."""
    add = parser.add_argument_group(title).add_argument
    return add, partial(add, action=_Once)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mne-sparse", description="Sparse EEG and MEG source localisation.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "Simulate an evoked response with three sources, find them, and draw the result."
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
        help="averages, epochs or raw data in a format that MNE reads, or one BIDS folder",
    )
    fit.add_argument(
        "--out", required=True, type=_path, metavar="DIR", help="folder for the results"
    )
    fit.add_argument("--join", action="store_true", help="the files are runs of one recording")
    fit.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    fit.add_argument(
        "--n-jobs", type=int, metavar="N", help="files to fit at once; -1 for all cores"
    )

    add, once = _section(fit, "what to fit (times in seconds; 'none' is an open end)")
    add("--tmin", type=_number, metavar="S", help="start of the window (default: of the data)")
    add("--tmax", type=_number, metavar="S", help="end of the window (default: of the data)")
    span: dict[str, Any] = dict(nargs=2, metavar=("START", "END"))
    add("--baseline", type=_limit, **span, help="holds only noise; its mean is removed")
    add("--epoch", type=_number, **span, help="cut from raw data around each event (-0.2 0.8)")
    add("--filter", type=_limit, nargs=2, metavar=("LOW", "HIGH"), help="band in Hz (raw: 0.1 40)")
    add("--condition", action="append", metavar="NAME", help="average or epochs to fit; repeatable")
    add("--event", action="append", metavar="NAME", help="annotation, code or NAME=A,B; repeatable")
    once("--event-column", metavar="NAME", help="the column of events.tsv that names the events")
    once("--task", metavar="NAME", help="the task of a BIDS data set")
    add("--reject", type=_limit, default=5.0, metavar="N", help="drop trials N times too large (5)")
    add("--no-align", action="store_true", help="average spikes on their marks as they are")
    once("--seizure", metavar="MARK", help="fit the rhythm that starts at each of these marks")
    add("--unit", choices=("V", "mV", "uV", "nV"), help="of EEG whose file states none")

    add, once = _section(fit, "rhythms and groups")
    once("--band", type=_number, nargs=2, metavar=("LOW", "HIGH"), help="fit band power, in Hz")
    once(
        "--control",
        metavar="NAME|FILE",
        help="condition, recording, or BIDS task or session to compare with",
    )
    add("--group", action="store_true", help="find one set of sources for all files")
    once("--contrast", nargs=2, metavar=("A", "B"), help="test two conditions of the group")
    once("--effect", nargs=2, metavar=("A", "B"), help="find the group's sources of A minus B")
    once("--model", metavar="FORMULA", help="test terms such as 'condition * group + age'")
    add(
        "--seed",
        action="append",
        nargs="+",
        metavar="PLACE",
        help="a source of the group at X Y Z (MNI mm) or in a zone; repeat for more",
    )

    add, once = _section(fit, "the model")
    add("--method", default="robust_l0", metavar="NAME", help="a method of fit_sources (robust_l0)")
    add("--variant", choices=("refined", "published"), help="of a paper's method (refined)")
    add("--rng", type=int, metavar="N", help="seed of the method's random numbers")
    add("--max-iter", type=int, metavar="N", help="the method's max_iter")
    once(
        "--forward", type=_path, metavar="FIF", help="forward for all files (default: the template)"
    )
    once("--cov", type=_path, metavar="FIF", help="single-trial noise covariance for all files")
    once("--montage", metavar="NAME|FILE", help="one of MNE's montages, or an electrode file")
    add("--axes", metavar="XYZ", help="where the electrode file's axes point, such as RAS or ALS")
    once("--atlas", metavar="NAME|FILE", help="atlas, or NIfTI/MGZ label volume (aparc)")
    add("--subjects-dir", type=_path, metavar="DIR", help="FreeSurfer subjects folder")
    return parser
