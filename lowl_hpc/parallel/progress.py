"""Progress with the time remaining: a bar on a terminal, plain lines in a batch log."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

_BAR_WIDTH = 24
_BAR_SECONDS = 0.1
_LINE_SECONDS = 15.0


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@contextmanager
def timed(label: str) -> Iterator[None]:
    """Logs how long a stage took."""
    start = time.monotonic()
    yield
    log.info("%s: %.2f s", label, time.monotonic() - start)


def _on_terminal() -> bool:
    # Open MPI gives its ranks a terminal even when their output goes to a file.
    return sys.stdout.isatty() and "OMPI_COMM_WORLD_SIZE" not in os.environ


class Progress:
    """Silent where the log is, and so on every rank but the first."""

    def __init__(self, label: str, total: int, done: int = 0) -> None:
        self._label, self._total, self._first = label, total, done
        self._start = time.monotonic()
        self._shown = -float("inf")

    def update(self, done: int) -> None:
        now, terminal, finished = time.monotonic(), _on_terminal(), done >= self._total
        waiting = now - self._shown < (_BAR_SECONDS if terminal else _LINE_SECONDS)
        if not log.isEnabledFor(logging.INFO) or done <= self._first or (waiting and not finished):
            return
        self._shown, elapsed = now, now - self._start
        remaining = elapsed * (self._total - done) / (done - self._first)
        status = f"{done}/{self._total}, " + (duration(elapsed) if finished else f"{duration(remaining)} remaining")
        if terminal:
            bar = ("#" * (_BAR_WIDTH * done // self._total)).ljust(_BAR_WIDTH, "-")
            print(f"\r{self._label} [{bar}] {status}\033[K", end="\n" if finished else "\r", flush=True)
        else:
            log.info("%s: %s", self._label, status)
