"""The one place that reads users' text files, however their editor or spreadsheet saved them."""

from __future__ import annotations

import codecs
import os
import re
import warnings
from pathlib import Path

from hpc_heston.runtime.errors import HestonWarning, InputError
from hpc_heston.runtime.paths import user_path

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)
# Without a mark, ASCII characters give a wide encoding away: these are the places in four bytes that are mostly zero.
_ZEROS = {(1, 2, 3): "UTF-32-LE", (0, 1, 2): "UTF-32-BE", (1, 3): "UTF-16-LE", (0, 2): "UTF-16-BE"}
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV or plain text",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as CSV or plain text",
    b"\x89HDF": "an HDF5 file; give a text file",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF-": "a PDF document; give a text file",
    b"{\\rtf": "rich text; save it as plain text",
}
# Windows reads the five bytes that its Western code page leaves undefined as Latin-1, where Python would fail.
_WESTERN = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}


def read_text(path: Path, field: str, limit: int) -> str:
    """The text of a file or pipe of at most `limit` bytes, with "\\n" for line ends. Errors name `field`."""
    return decode(read_bytes(path, field, limit), path, field)


def decode(data: bytes, path: Path, field: str) -> str:
    """What `read_text` gives for a file that holds `data`."""
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise InputError(field, f"{path} is {kind}")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _wide_encoding(data)
    stray = None
    try:
        text = data.decode(encoding or "UTF-8")
    except UnicodeDecodeError as error:
        if encoding:
            problem = f"starts as {encoding} but is cut off or damaged at byte {error.start}; save it again as UTF-8"
            raise InputError(field, f"{path} {problem}") from None
        text, stray = data.decode("latin-1").translate(_WESTERN), error.start
    if re.search("[\x00-\x06]", text):
        raise InputError(field, f"{path} holds binary data; save it as plain text")
    if stray is not None:
        # Nothing in a file says which code page it uses. Numbers and keywords read the same in all of them.
        line = len(data[: stray + 1].splitlines())
        warnings.warn(
            f"{path} is not UTF-8 (line {line}) and was read as Windows-1252; if letters look wrong, save it as UTF-8",
            HestonWarning,
            stacklevel=2,
        )
    # Joined files carry marks in the middle, DOS ends a file with Ctrl-Z, and text mode on Windows doubles a "\r".
    return re.sub("\r\r\n|\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def read_bytes(path: Path, field: str, limit: int) -> bytes:
    try:
        with open(user_path(path, field), "rb") as file:
            # A pipe has no size, so it is read to one byte past the limit.
            if os.fstat(file.fileno()).st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except FileNotFoundError:
        raise InputError(field, f"{path} does not exist; check the name and the folder") from None
    except IsADirectoryError:
        raise InputError(field, f"{path} is a folder; name a file") from None
    except OSError as error:
        raise InputError(field, f"{path} cannot be read: {error.strerror}") from None
    raise InputError(field, f"{path} is larger than the limit of {limit:,} bytes; give a smaller file")


def _wide_encoding(data: bytes) -> str | None:
    lanes = [data[place:4096:4] for place in range(4)]
    return _ZEROS.get(tuple(place for place, lane in enumerate(lanes) if 2 * lane.count(0) > len(lane)))
