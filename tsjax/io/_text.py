"""From a file, perhaps compressed, to its text."""

import bz2
import codecs
import gzip
import lzma
import re
import shutil
import zlib
from pathlib import Path

import charset_normalizer
import ncompress

from tsjax._base import limits
from tsjax._base.errors import InputError, warn

_OPENERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTAINERS = {
    (0, b"PK\x03\x04"): "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    (0, b"\xd0\xcf\x11\xe0"): "a workbook. Save the sheet as CSV",
    (257, b"ustar"): "a tar archive. Unpack it, and give the files in it",
    (0, b"7z\xbc\xaf"): "a 7z archive. Unpack it, and give the files in it",
    (0, b"Rar!\x1a"): "a RAR archive. Unpack it, and give the files in it",
}
_CHUNK = 2**16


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
    encoding = encoding or _encoding(data)
    try:
        text = data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"it is not {encoding} text ({error}). Give its `encoding`.") from None
    if "\0" in text:
        raise InputError("it is binary, or damaged, and not a text file of clock readings.")
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return text.replace("\ufeff", "").rstrip("\x1a")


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
    return sink.data


def _encoding(data: bytearray) -> str:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    head = data[:4096]
    for name, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high.count(0) > len(high) / 2:
            return name
    if b"\0" in head or _decodes(data, "utf-8"):
        return "utf-8" if b"\0" not in head else "latin-1"
    # Numbers are the same in every code page, so only words can tell, and only words can suffer.
    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", data[: 2**20]))
    # Cyrillic bytes also decode as Chinese, but as its rare characters.
    leads = re.findall(rb"([\x80-\xff]).", words)
    if _decodes(words, "gb2312") and 2 * sum(lead >= b"\xd8" for lead in leads) <= len(leads):
        guess = "gb18030"
    elif not re.search(rb"[\x80-\xff]{3}", words) and _decodes(words, "cp1252"):
        guess = "cp1252"
    else:
        pages = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1250", "cp1252"]
        best = charset_normalizer.from_bytes(words, cp_isolation=pages).best()
        guess = "latin-1" if best is None else best.encoding
    warn(f"The text is not Unicode, and is read as {guess}. If names look wrong, give `encoding`.")
    return guess


def _decodes(data: bytes | bytearray, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
