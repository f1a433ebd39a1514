"""The one runner for subjects. A subject that fails costs no other its result."""

import os
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from mne.utils import logger

from .._utils.files import WriteError, is_whole, whole_folder
from .._utils.notes import WHOSE, listed

KILLED = "Its process was killed, probably for lack of memory."
_ENVIRONMENT = ("MNE_SPARSE_CACHE", "SUBJECTS_DIR")


class Outcome(NamedTuple):
    """A subject's result, or None and why it failed."""

    name: Any
    result: Any
    failure: str


def map_subjects(
    work: Callable[[Any], Any],
    subjects: Mapping[Any, Any],
    n_jobs: int | None = None,
    folders: Mapping[Any, Path] | None = None,
    save: Any = None,
) -> Generator[Outcome]:
    """Yield the outcome of ``work(entry)`` for each subject, in the order in which they finish.

    The subjects run on joblib's active backend. With ``folders``, the worker keeps each result by
    ``save(result, folder)``, the outcome holds that folder, and a rerun does not repeat a subject
    whose folder is whole. So a folder's name must change with anything that the result depends on.
    Only a failure to write to one is raised, as it is no fault of one subject's.
    """
    environment = {key: os.environ[key] for key in _ENVIRONMENT if key in os.environ}
    caller = _Caller(os.getpid(), os.getcwd(), logger.level, environment)
    finished, tasks = [], {}
    for name, entry in subjects.items():
        task = partial(work, entry)
        if folders is None:
            tasks[name] = partial(_attempt, name, task, caller)
        elif is_whole(folder := folders[name].absolute()):
            finished.append(Outcome(name, folder, ""))
        else:
            tasks[name] = partial(_attempt, name, partial(_keep, task, save, folder), caller)
    with closing(_run(tasks, n_jobs)) as running:
        for count, outcome in enumerate(chain(finished, running), 1):
            name, result, failure = outcome
            if isinstance(result, WriteError):
                raise result
            logger.info(f"Subject {count} of {len(subjects)}, {name}: {failure or 'done'}")
            yield outcome


def describe_failures(failures: Mapping[Any, str], n_subjects: int) -> str:
    """Say who failed, and why the first did."""
    return (
        f"{len(failures)} of {n_subjects} subjects failed ({listed(map(str, failures))}); see "
        f"the result's failures. The first: {next(iter(failures.values()))}"
    )


def one_line(error: BaseException) -> str:
    """Say what went wrong, with the error's type unless it is one that we raise for bad input."""
    text = " ".join(str(error).split())
    expected = text and isinstance(error, ValueError | TypeError | OSError | MemoryError)
    return text if expected else f"{type(error).__name__}: {text}"


@dataclass(frozen=True)
class _Caller:
    """What a worker, which may have served an earlier call, must share with its present caller."""

    process: int
    folder: str
    log_level: int
    environment: dict[str, str]

    def follow(self) -> None:
        if os.getpid() == self.process:
            return
        logger.setLevel(self.log_level)
        if os.path.isdir(self.folder):  # Otherwise it is another machine, with its own settings.
            os.chdir(self.folder)
            os.environ.update(self.environment)


def _attempt(name: Any, task: Callable[[], Any], caller: _Caller) -> Outcome:
    before = WHOSE.set(f" (subject {name})")
    try:
        caller.follow()
        return Outcome(name, task(), "")
    except Exception as error:
        return Outcome(name, None, one_line(error))
    finally:
        WHOSE.reset(before)


def _keep(task: Callable[[], Any], save: Callable[[Any, Path], None], folder: Path) -> Any:
    result = task()
    try:
        with whole_folder(folder) as new:
            save(result, new)
    except WriteError as error:
        return error
    return folder


def _run(tasks: Mapping[Any, Callable[[], Outcome]], n_jobs: int | None) -> Generator[Outcome]:
    pending = dict(tasks)
    for outcome in _survivors(list(tasks.values()), n_jobs):
        del pending[outcome.name]
        yield outcome
    # A worker was killed and took others' work with it. Alone, each can only cost its own.
    for name, task in pending.items():
        yield from list(_survivors([task], n_jobs)) or [Outcome(name, None, KILLED)]


def _survivors(tasks: list[Callable[[], Outcome]], n_jobs: int | None) -> Iterator[Outcome]:
    """Yield the outcomes of the tasks that no killed worker cost."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    if not tasks:
        return
    backend = get_active_backend()[0]
    options: dict[str, Any] = {"batch_size": 1}
    if hasattr(backend, "client") and n_jobs != 1:
        options |= {"backend": _reporting_losses(backend)}
    if backend.supports_return_generator:
        options |= {"return_as": "generator_unordered"}
    with suppress(BrokenExecutor):
        outcomes = Parallel(n_jobs, **options)(delayed(task)() for task in tasks)
        try:
            yield from filter(None, outcomes)
        finally:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                del outcomes  # joblib ends its workers, and warns of the results left unread.


def _reporting_losses(dask: Any) -> Any:
    """Return joblib's Dask backend, which would wait for ever on a killed worker, with a result
    of None for each task that the cluster lost."""

    class Backend(type(dask)):  # type: ignore[misc]
        def effective_n_jobs(self, n_jobs: int) -> int:
            return max(super().effective_n_jobs(n_jobs), 2)  # With 1, the caller would do the work.

        def submit(self, func: Any, callback: Any = None) -> Future[Any]:
            future = super().submit(func, callback)
            future.add_done_callback(lambda done: done.exception() and callback([None]))
            return future

    patience = dask.wait_for_workers_timeout
    return Backend(client=dask.client, wait_for_workers_timeout=patience, **dask.submit_kwargs)
