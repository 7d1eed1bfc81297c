"""Digests of a computation's inputs, by content: moving or touching a file changes nothing."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xxhash

from lowl_hpc.errors import InputError

_CHUNK_BYTES = 1 << 20


def fingerprint(value: object) -> str:
    """Digest of numbers, strings, arrays, files, and dataclasses, mappings or sequences of them.

    An object with a `fingerprint` attribute is represented by that attribute.
    """
    digest = xxhash.xxh3_128()
    _feed(digest, value)
    return digest.hexdigest()


def _feed(digest: xxhash.xxh3_128, value: object) -> None:
    if hasattr(value, "fingerprint"):
        _feed(digest, value.fingerprint)
    elif isinstance(value, np.generic):
        _feed(digest, value.item())
    elif value is None or isinstance(value, str | int | float):
        digest.update(f"{value!r};".encode())
    elif isinstance(value, np.ndarray):
        digest.update(f"{value.dtype.str}{value.shape};".encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    elif isinstance(value, Path):
        _feed_file(digest, value)
    elif dataclasses.is_dataclass(value):
        # Defaults are left out, so that a key added by a later release keeps old checkpoints valid.
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        _feed(digest, {field.name: item for field, item in fields if not _is_default(field, item)})
    elif isinstance(value, Mapping):
        _feed(digest, [(key, value[key]) for key in sorted(value)])
    elif isinstance(value, list | tuple):
        digest.update(f"[{len(value)};".encode())
        for item in value:
            _feed(digest, item)
    else:
        raise TypeError(f"cannot fingerprint a {type(value).__name__}")


def _is_default(field: dataclasses.Field, value: object) -> bool:
    return type(value) is type(field.default) and value == field.default


def _feed_file(digest: xxhash.xxh3_128, path: Path) -> None:
    buffer = memoryview(bytearray(_CHUNK_BYTES))
    try:
        with path.open("rb", buffering=0) as file:
            while count := file.readinto(buffer):
                digest.update(buffer[:count])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
