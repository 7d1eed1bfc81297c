"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lowl_hpc.errors import RunError


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write `path` into one message."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RunError):
            raise
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
        raise RunError(f"cannot write {path}: {cause}") from error


def publish(path: Path) -> None:
    """Moves the finished draft of `path` into place, once it is on the disk."""
    with draft_of(path).open("rb") as draft:
        os.fsync(draft.fileno())
    os.replace(draft_of(path), path)


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A draft to write, which replaces `path` if the block succeeds. For one rank."""
    try:
        with writing(path):
            yield draft_of(path)
            publish(path)
    finally:
        draft_of(path).unlink(missing_ok=True)
