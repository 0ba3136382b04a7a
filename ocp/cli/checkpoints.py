"""Checkpoints while a solve runs, Ctrl-C, and ``--resume``."""

from __future__ import annotations

import signal
import time

from firedrake import COMM_WORLD

from ..errors import ConvergenceError, ProblemError
from ..io import storage
from ..io.files import on_root
from ..io.output import Output
from ..linalg.algebra.vectors import Ranks
from ..result import Result, load
from ..solvers.driver.run import Run
from .reporting import say


class Checkpoints:
    """The first Ctrl-C or SIGTERM stops all ranks after the running step; a second one at once."""

    def __init__(self, output: Output | None, interval: float) -> None:
        self.output = output
        self.interval = interval
        self._last = time.monotonic()
        self._stopping = False

    def __enter__(self) -> Checkpoints:
        signals = (signal.SIGINT, signal.SIGTERM) if self.output else ()
        self._handlers = {number: signal.signal(number, self._stop) for number in signals}
        return self

    def _stop(self, number: int, _: object) -> None:
        self._stopping = True
        signal.signal(number, signal.SIG_DFL)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self.output and isinstance(error, ConvergenceError) and error.result.iterations:
            self._write(error.result)
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _write(self, result: Result) -> None:
        assert self.output is not None
        self.output.checkpoint(result)
        say(f"the last iterate is in {self.output.checkpoint_path}; add --resume to go on from it")

    def after_step(self, run: Run) -> None:
        if not self.output:
            return
        ranks = Ranks(COMM_WORLD)
        if ranks.any(self._stopping):
            if run.finest:
                self._write(run.snapshot())
            raise KeyboardInterrupt
        if run.finest and ranks.any(time.monotonic() - self._last >= self.interval):
            self.output.checkpoint(run.snapshot())
            self._last = time.monotonic()


def saved_run(output: Output) -> Result | None:
    """The checkpoint, or failing that the finished result, of the same command."""
    for path in (output.checkpoint_path, output.directory / "result.h5"):
        if not on_root(COMM_WORLD, path.is_file):
            continue
        run = storage.read_record(path, COMM_WORLD)["run"]
        if run == output.run:
            saved = load(path)
            say(f"resuming from {path} after {saved.iterations} Newton steps")
            return saved
        if path == output.checkpoint_path:
            raise ProblemError(
                f"{path} is of another run ({run}); repeat its arguments, or drop --resume"
            )
    say(f"there is no checkpoint in {output.directory}; starting from the beginning")
    return None
