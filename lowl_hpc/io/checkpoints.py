"""Checkpoints in the output folder: one file for each stage of each product under way."""

import logging
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from lowl_hpc.arrays import Tree
from lowl_hpc.errors import Stopped, warn
from lowl_hpc.io.atomic import writing
from lowl_hpc.io.hdf5 import DamagedFile
from lowl_hpc.io.products import Header, read_header, read_product, write_product
from lowl_hpc.parallel.checkpoints import Checkpoints
from lowl_hpc.parallel.comm import Comm
from lowl_hpc.parallel.grid import Grid

log = logging.getLogger(__name__)


class StopRequest:
    """Remembers SIGTERM and SIGUSR1, for the next checkpoint to act on."""

    def __init__(self) -> None:
        self.received = False
        for number in (signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, self._note)

    def _note(self, *_: object) -> None:
        self.received = True


def set_aside(path: Path, error: DamagedFile, comm: Comm) -> None:
    aside = path.with_name(f"{path.name}.damaged")
    comm.on_root(lambda: path.replace(aside))
    warn(f"{error}; it is set aside as {aside.name}, and its work is done again")


@dataclass
class _Scope:
    header: Header
    prefix: str = ""
    unsaved: dict[Path, Callable[[], Tree]] = field(default_factory=dict)


class FileCheckpoints(Checkpoints):
    def __init__(self, folder: Path, every_seconds: float, stop: StopRequest, comm: Comm) -> None:
        self._folder, self._every_seconds, self._stop, self._comm = folder, every_seconds, stop, comm
        self._saved_at = time.monotonic()
        self._scopes: list[_Scope] = []

    @contextmanager
    def of_product(self, header: Header) -> Iterator[None]:
        """Checkpoints inside belong to this product and its inputs, and go once it is finished."""
        self._scopes.append(_Scope(header))
        try:
            yield
        finally:
            self._scopes.pop()
        self._comm.on_root(lambda: self._discard(header.kind))

    @contextmanager
    def within(self, name: str) -> Iterator[None]:
        scope = self._scopes[-1]
        outer, scope.prefix = scope.prefix, f"{scope.prefix}{name}."
        try:
            yield
        finally:
            scope.prefix = outer

    def load(self, name: str, grid: Grid | None = None) -> Tree | None:
        path = self._path(name)
        try:
            header = self._comm.on_root(lambda: read_header(path) if path.exists() else None)
            if header is None:
                return None
            if header.fingerprints != self._scopes[-1].header.fingerprints:
                log.info("%s is from other inputs, so it is not used", path)
                return None
            state = read_product(path, grid=grid or Grid.of(self._comm))
        except DamagedFile as error:
            set_aside(path, error, self._comm)
            return None
        log.info("resuming from %s", path)
        return state

    def offer(self, name: str, state: Callable[[], Tree], *, keep: bool = False) -> None:
        votes = self._comm.allgather((self._stop.received, time.monotonic() - self._saved_at))
        stopping = any(received for received, _ in votes)
        if not stopping and votes[0][1] < self._every_seconds:
            if keep:
                self._scopes[-1].unsaved[self._path(name)] = state
            return
        self._scopes[-1].unsaved[self._path(name)] = state
        for scope in self._scopes:
            for path in list(scope.unsaved):
                self._save(path, scope.header, scope.unsaved.pop(path)())
        self._saved_at = time.monotonic()
        if stopping:
            raise Stopped(f"stopped by a signal; the same command resumes from {self._folder}")

    def _save(self, path: Path, header: Header, state: Tree) -> None:
        with self._comm.together(), writing(path):
            if self._comm.is_root:
                self._folder.mkdir(exist_ok=True)
        write_product(path, replace(header, kind="checkpoint"), state, self._comm)

    def _path(self, name: str) -> Path:
        scope = self._scopes[-1]
        return self._folder / f"{scope.header.kind}.{scope.prefix}{name}.h5"

    def _discard(self, kind: str) -> None:
        for pattern in (f"{kind}.*.h5", f".{kind}.*.partial"):
            for path in self._folder.glob(pattern):
                path.unlink()
        with suppress(OSError):
            self._folder.rmdir()
