"""Running tasks so that one's failure costs no other its result."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from typing import Any, TypeVar

_T = TypeVar("_T")


def run_isolated(
    tasks: Mapping[Any, Callable[[], _T]], n_jobs: int | None
) -> Iterator[tuple[Any, _T | None, str]]:
    """Yield each task's name with its result, or with None and why it failed, as they finish."""
    from joblib import Parallel, delayed

    pending = dict(tasks)
    try:
        jobs = (delayed(_attempt)(name, task) for name, task in tasks.items())
        for outcome in Parallel(n_jobs, return_as="generator_unordered", batch_size=1)(jobs):
            del pending[outcome[0]]
            yield outcome
    except BrokenExecutor:
        # A worker was killed and took the others' work with it. Run the rest one at a time.
        for name, task in pending.items():
            try:
                yield Parallel(n_jobs)([delayed(_attempt)(name, task)])[0]
            except BrokenExecutor:
                yield name, None, "Its process was killed, probably for lack of memory."


def _attempt(name: Any, task: Callable[[], _T]) -> tuple[Any, _T | None, str]:
    try:
        return name, task(), ""
    except Exception as error:
        return name, None, one_line(error)


def one_line(error: BaseException) -> str:
    """Say what went wrong, with the error's type unless it is one that we raise for bad input."""
    text = " ".join(str(error).split())
    expected = text and isinstance(error, ValueError | TypeError | OSError | MemoryError)
    return text if expected else f"{type(error).__name__}: {text}"
