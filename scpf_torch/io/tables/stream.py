"""A text file as a stream of bytes in which digits and delimiters are ASCII.

UTF-8 and the legacy code pages already are, so they pass through undecoded and no code page has to
be guessed. UTF-16, UTF-32 and a stated encoding become UTF-8, and are turned back on writing.
"""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from scpf_torch.errors import InputError
from scpf_torch.io.sizes import check_unpacked

CHUNK_BYTES = 1 << 22
# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


class Stream:
    """The bytes of a file, which may be gzipped, as often as they are needed.

    `held` stands in for the file's own bytes.
    """

    def __init__(self, path: Path, encoding: str | None, held: bytes | None = None) -> None:
        self.path = path
        # A pipe gives its bytes only once.
        self._held = held if held is not None or path.is_file() else path.read_bytes()
        start = next(self._raw(), b"")[:4096]
        self.mark = next((mark for mark in MARKS if start.startswith(mark)), b"")
        stated = codecs.lookup(encoding).name if encoding else None
        if stated in ("utf-16", "utf-32"):
            stated += "-be" if start[:1] == b"\0" else "-le"
        self.encoding = MARKS.get(self.mark) or stated or _unmarked_utf16(start)
        if self.encoding == "utf-8-sig":
            self.encoding = "utf-8"

    def _raw(self) -> Iterator[bytes]:
        try:
            with self.path.open("rb") if self._held is None else io.BytesIO(self._held) as file:
                zipped = file.read(2) == b"\x1f\x8b"
                size = file.seek(0, io.SEEK_END)
                file.seek(0)
                source = gzip.GzipFile(fileobj=file) if zipped else file
                yield source.read(max(CHUNK_BYTES, 4096))
                while chunk := source.read(CHUNK_BYTES):
                    if zipped:
                        check_unpacked(self.path, source.tell(), size)
                    yield chunk
        except (OSError, EOFError, zlib.error) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {self.path}: {reason}") from error

    def __iter__(self) -> Iterator[bytes]:
        chunks = (
            chunk[len(self.mark) :] if index == 0 else chunk
            for index, chunk in enumerate(self._raw())
        )
        if self.encoding in (None, "utf-8"):
            yield from chunks
            return
        try:
            yield from (text.encode() for text in codecs.iterdecode(chunks, str(self.encoding)))
        except UnicodeError as error:
            raise InputError(
                f"{self.path} is cut short or is not {self.encoding} text ({error}); "
                "give its encoding with --encoding"
            ) from error

    def write(self, chunks: Iterable[bytes], path: Path) -> None:
        """Write bytes of the kind that this stream yields, in the file's own encoding."""
        if self.encoding not in (None, "utf-8"):
            chunks = codecs.iterencode(codecs.iterdecode(chunks, "utf-8"), str(self.encoding))
        with path.open("wb") as file:
            file.write(self.mark)
            file.writelines(chunks)


def _unmarked_utf16(start: bytes) -> str | None:
    """In UTF-16, every second byte of a table of numbers is zero."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def readable(cell: bytes) -> str:
    """A name or a title as text. Other than UTF-8 it is taken as Western, which has the µ of µm."""
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("cp1252", "replace")
