"""The bytes of a file that is read: compression, encodings and size limits."""

import codecs
import gzip
import os
import zlib

PathLike = str | os.PathLike[str]

MAX_BYTES = 4 * 2**30
NPY = b"\x93NUMPY"

# A gzip file does not state its size. Past this much, it is measured first and then read again.
_HELD_BYTES = 2**26

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and spreadsheets put for a minus sign and a space.
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}


def read_bytes(path: PathLike, head: int = -1) -> bytes:
    """The content of a file, or its first `head` bytes, unpacked if it is gzipped."""
    too_large = ValueError(
        f"{path}: is larger than the limit of {MAX_BYTES // 2**30} GiB. Keep only the columns "
        "that you need, or split it."
    )
    if os.path.getsize(path) > MAX_BYTES:
        raise too_large
    with open(path, "rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return file.read(head)
        try:
            with gzip.open(file) as unpacked:
                if head >= 0:
                    return unpacked.read(head)
                content = unpacked.read(_HELD_BYTES)
                size = len(content)
                while chunk := unpacked.read(2**20):
                    if (size := size + len(chunk)) > MAX_BYTES:
                        raise too_large
                if size == len(content):
                    return content
                unpacked.seek(0)
                return unpacked.read(size)
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{path}: the gzip data are damaged or cut short ({error}).") from None


def as_text(path: PathLike, data: bytes) -> bytes:
    """`data` as UTF-8 with plain line feeds."""
    head = data[:4096]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and len(head) > 1 and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            # Numbers read the same in every legacy code page. Only a name can come out odd.
            text = data.decode("cp1252", errors="replace")
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
        data = text.encode()
    if b"\0" in data:
        kind = "a spreadsheet or zip archive" if data.startswith(b"PK") else "binary data"
        raise ValueError(f"{path}: holds {kind}, not a text table. Save it as CSV.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")
