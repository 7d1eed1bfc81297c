"""Text files, however an editor saved them."""

import codecs
from pathlib import Path

from lowl_hpc.errors import InputError
from lowl_hpc.io.formats.files import open_binary

MAX_TEXT_BYTES = 1 << 28

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, -16, -32 or Windows-1252, perhaps gzipped, with Unix line ends."""
    with open_binary(path) as file:
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than {MAX_TEXT_BYTES >> 20} MB, the limit for a text file")
    for encoding in _encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # DOS editors end a file with Ctrl-Z, and joined files keep their byte-order marks.
            return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    raise InputError(f"{path} is not a text file")


def _encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    for half, encoding in ((raw[1:256:2], "utf-16-le"), (raw[0:256:2], "utf-16-be")):
        if 2 * half.count(0) > len(half):
            return [encoding]
    return ["utf-8", "cp1252"]
