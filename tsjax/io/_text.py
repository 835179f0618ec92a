"""From a file, perhaps compressed, to its text."""

import bz2
import gzip
import io
import lzma
import re
import shutil
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import chardet
import ncompress

from tsjax._base import limits
from tsjax._base.errors import InputError

_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_CONTAINERS = {
    (0, b"PK\x03\x04"): "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    (0, b"\xd0\xcf\x11\xe0"): "a workbook. Save the sheet as CSV",
    (257, b"ustar"): "a tar archive. Unpack it, and give the files in it",
    (0, b"7z\xbc\xaf"): "a 7z archive. Unpack it, and give the files in it",
    (0, b"Rar!\x1a"): "a RAR archive. Unpack it, and give the files in it",
}
_COMPRESS, _LINE_END = b"\x1f\x9d", re.compile(rb"[\r\n]")
# A few names among numbers cannot tell one code page from another.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
# No Western word looks like this, and one of another code page does in Windows-1252.
_FOREIGN = re.compile(
    r"[\x80-ÿ]{3}|(?<![A-Za-z])[\x80-ÿ]{2}(?![A-Za-z])|[\x80-\x9f\ufffdƒ£¥¹³¿Ÿ][^\W\d]"
)


class _Sink(io.BytesIO):
    """It stops an unpacking that has passed the limit."""

    def write(self, chunk: Any) -> int:
        if self.tell() > limits.BYTES:
            raise EOFError
        return super().write(chunk)


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text, with `\\n` for every line ending."""
    data = _unpack(path)
    for (place, mark), refusal in _CONTAINERS.items():
        if data.startswith(mark, place):
            raise InputError(f"it is {refusal}.")
    found = (
        encoding
        or chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=limits.BYTES)["encoding"]
    )
    try:
        text = data.decode(found or "latin-1", "strict" if encoding else "replace")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"it is not {found} text ({error}). Give its `encoding`.") from None
    if "\0" in text:
        raise InputError("it is binary, or damaged, and not a text file of clock readings.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")


def check_names(names: Iterable[str], otherwise: str = "") -> None:
    for name in filter(_FOREIGN.search, names):
        cause = f"the name {name!r} is neither in Unicode nor in Windows-1252"
        raise InputError(f"{cause}. Save the file as UTF-8{otherwise}.")


def _unpack(path: Path) -> bytes:
    with path.open("rb") as file, _Sink() as sink:
        magic = file.peek(8)
        opener = next((o for mark, o in _OPENERS.items() if magic.startswith(mark)), None)
        try:
            if magic.startswith(_COMPRESS):
                ncompress.decompress(file, sink)
            else:
                shutil.copyfileobj(file if opener is None else opener(file), sink)
        except (EOFError, OSError, RuntimeError, ValueError, zlib.error, lzma.LZMAError) as error:
            if sink.tell() <= limits.BYTES:
                raise InputError(f"it is cut short or damaged ({error}).") from None
        data = sink.getvalue()
    if len(data) > limits.BYTES:
        raise InputError(f"it holds more than the limit of {limits.BYTES:,} bytes. Split it.")
    for start in range(0, len(data) - limits.LINE, limits.LINE):
        if not _LINE_END.search(data, start, start + limits.LINE):
            raise InputError(f"a line is longer than the limit of {limits.LINE:,} bytes.")
    # This format has no checksum, and a number that has lost its end is still a number.
    if magic.startswith(_COMPRESS) and re.search(rb"\d[^\r\n\x1a]*\Z", data[-200:]):
        raise InputError("its last row has no end, so it seems cut short. If not, unpack it.")
    return data
