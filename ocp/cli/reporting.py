"""Output from rank 0, and errors as messages with the place in the user's file."""

from __future__ import annotations

import logging
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from firedrake import COMM_WORLD, parameters
from pyop2 import op2

from ..errors import ConvergenceError, ProblemError
from ..io.catalogue import bundled

_ERRORS = COMM_WORLD.Dup()  # for meeting after an error, whatever else is under way


def say(text: object) -> None:
    if COMM_WORLD.rank == 0:
        print(text, flush=True)


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say once that kernels are being compiled, which is most of the time of a first run."""
    op2.init(**parameters["pyop2_options"])  # or the first mesh would, and so reset the level
    logger = logging.getLogger("pyop2")
    announced = False
    level = logger.level
    shown = logger.getEffectiveLevel()

    def watch(record: logging.LogRecord) -> bool:
        nonlocal announced
        if not announced and COMM_WORLD.rank == 0 and "Compiling" in str(record.msg):
            announced = True
            print("compiling kernels, which later runs will reuse ...", file=sys.stderr, flush=True)
        return record.levelno >= shown

    logger.setLevel(min(shown, logging.INFO))
    logger.addFilter(watch)
    try:
        yield
    finally:
        logger.removeFilter(watch)
        logger.setLevel(level)


def _place(error: BaseException, source: str) -> str:
    """The innermost line of the problem file that the error passed through."""
    if isinstance(error, SyntaxError) and error.lineno:
        return f"{error.filename}, line {error.lineno}:\n    {(error.text or '').strip()}\n"
    path = Path(source) if Path(source).is_file() else bundled().get(source)
    frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == path]
    return f"{path}, line {frames[-1].lineno}:\n    {frames[-1].line}\n" if frames else ""


def _on_all_ranks() -> bool:
    request = _ERRORS.Ibarrier()
    deadline = time.monotonic() + 10
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def report(error: BaseException, source: str) -> int:
    """Print the error once, and return the exit status."""
    place = _place(error, source)
    if isinstance(error, KeyboardInterrupt):
        text = "interrupted"
        status = 130
    elif isinstance(error, ConvergenceError):
        text = f"{place}ConvergenceError: {error}"
        status = 1
    elif place or isinstance(error, ProblemError | OSError):
        detail = error.msg if isinstance(error, SyntaxError) else error
        text = f"{place}{type(error).__name__}: {detail}"
        status = 2
    else:
        text = "".join(traceback.format_exception(error))
        status = 2
    together = _on_all_ranks()
    if COMM_WORLD.rank == 0 or not together:
        print(f"ocp: {text}", file=sys.stderr, flush=True)
    if not together:
        COMM_WORLD.Abort(status)
    return status
