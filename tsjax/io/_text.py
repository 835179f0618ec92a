"""From a file, perhaps compressed, to its text."""

import bz2
import gzip
import lzma
import re
import shutil
import zlib
from collections.abc import Iterable
from pathlib import Path

import chardet
import ncompress

from tsjax._base import limits
from tsjax._base.errors import InputError

_OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_CONTAINERS = {
    (0, b"PK\x03\x04"): "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    (0, b"\xd0\xcf\x11\xe0"): "a workbook. Save the sheet as CSV",
    (257, b"ustar"): "a tar archive. Unpack it, and give the files in it",
    (0, b"7z\xbc\xaf"): "a 7z archive. Unpack it, and give the files in it",
    (0, b"Rar!\x1a"): "a RAR archive. Unpack it, and give the files in it",
}
_CHUNK = 2**16
# A few names among numbers cannot tell one code page from another.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
# No Western word looks like this, and one of another code page does in Windows-1252.
_FOREIGN = re.compile(
    r"[\x80-ÿ]{3}|(?<![A-Za-z])[\x80-ÿ]{2}(?![A-Za-z])|[\x80-\x9f\ufffdƒ£¥¹³¿Ÿ][^\W\d]"
)


class _Sink:
    """Collects bytes, and stops as soon as they pass a limit."""

    def __init__(self) -> None:
        self.data, self.line, self.refusal = bytearray(), 0, ""

    def write(self, chunk: bytes) -> int:
        end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        self.line = self.line + len(chunk) if end < 0 else len(chunk) - end
        self.data += chunk
        if self.line > limits.LINE:
            self.refusal = f"a line is longer than the limit of {limits.LINE:,} bytes."
        if len(self.data) > limits.BYTES:
            self.refusal = f"it holds more than the limit of {limits.BYTES:,} bytes. Split it."
        if self.refusal:
            raise InputError(self.refusal)
        return len(chunk)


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


def check_names(names: Iterable[str]) -> None:
    for name in filter(_FOREIGN.search, names):
        raise InputError(
            f"the name {name!r} is neither in Unicode nor in Windows-1252. Save the file as UTF-8, "
            "or give its `encoding`, such as gbk or cp1251."
        )


def _unpack(path: Path) -> bytearray:
    sink = _Sink()
    with path.open("rb") as file:
        magic = file.peek(8)
        opener = next((o for mark, o in _OPENERS.items() if magic.startswith(mark)), None)
        try:
            if magic.startswith(b"\x1f\x9d"):
                ncompress.decompress(file, sink)
            else:
                shutil.copyfileobj(file if opener is None else opener(file), sink, _CHUNK)  # type: ignore[operator, misc]
        except (EOFError, OSError, RuntimeError, ValueError, zlib.error, lzma.LZMAError) as error:
            raise InputError(sink.refusal or f"it is cut short or damaged ({error}).") from None
    if sink.refusal:
        raise InputError(sink.refusal)
    # This format has no checksum, and a number that has lost its end is still a number.
    if magic.startswith(b"\x1f\x9d") and re.search(
        rb"\d[^\r\n\x1a]*\Z", sink.data[-200:].strip(b"\0")
    ):
        raise InputError(
            "it seems cut short, since its last row has no end. If it is whole, unpack it."
        )
    return sink.data
