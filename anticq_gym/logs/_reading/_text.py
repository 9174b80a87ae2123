"""From a file's bytes to its lines, a piece at a time, so that a live pipe is read as soon as it speaks."""

import codecs
import importlib
import io
import itertools
import re
from collections.abc import Iterator
from typing import IO, Any

from anticq_gym._support._text import marked_encoding
from anticq_gym.logs._reading._notes import Notes

MAX_ROW_LENGTH = 2**20
"""In characters."""
PIECE = 2**16
_SIGNATURE_LENGTH = 16
_END_OF_FILE_MARK = "\x1a"  # MS-DOS wrote it, and `copy` still does.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
"""From the stand-in for each byte that is not UTF-8 to its letter in that code page."""

_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\x00"}
"""The module that unpacks a file, and how such a file begins."""
_BINARY_KINDS = {
    "a workbook or a zip archive": rb"PK\x03\x04",
    "an old Excel workbook": rb"\xd0\xcf\x11\xe0",
    "a Parquet file": rb"PAR1",
    "a Feather or Arrow file": rb"ARROW1|FEA1|\xff\xff\xff\xff",
    "an SQLite database": rb"SQLite format 3",
    "an HDF5 file": rb"\x89HDF",
    "a NumPy file": rb"\x93NUMPY",
    "a pickle": rb"\x80[\x02-\x05]",
    "a Stata, SPSS, R or MATLAB file": rb"<stata_dta>|\$FL[23]|RD[XA][23]\n|X\n\x00\x00|MATLAB \d\.\d MAT",
    "a Zstandard, 7-Zip or RAR archive": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a",
    "a tar archive": rb"(?s).{257}ustar[\x00 ]",
    "a PDF file": rb"%PDF-",
    "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
}
_TEXT_KINDS = {
    "JSON or JSON lines": r'\s*(\{\s*"|\[\s*[{\["\d-])',
    "XML or HTML": r"\s*<[?!a-zA-Z]",
    "a binary file": r"(?s).*\x00",
}


def refuse_other_text(start: str) -> None:
    """For text in which no header was found: if it is of another kind than CSV, say which."""
    for kind, pattern in _TEXT_KINDS.items():
        if re.match(pattern, start):
            raise _wrong_kind(kind)


def _wrong_kind(kind: str) -> ValueError:
    return ValueError(
        f"it is {kind}, and a log must be CSV text, which may be packed with gzip, bzip2 or xz. "
        "Save it as CSV, or open it in Python and pass the data frame"
    )


def is_live(file: Any) -> bool:
    """Whether this is a pipe or the like, whose end may never come."""
    return not (hasattr(file, "seekable") and file.seekable())


def lines_of(file: IO[Any], encoding: str | None, notes: Notes) -> Iterator[list[str]]:
    """Yield the whole lines that have arrived, each with its own line end."""
    rest = ""
    for text in _text_of(file, encoding, notes):
        lines = io.StringIO(rest + text, newline="").readlines()
        # After a carriage return, a line feed may yet follow.
        rest = lines.pop() if lines and not lines[-1].endswith("\n") else ""
        if len(rest) > MAX_ROW_LENGTH:
            refuse_other_text(rest[:PIECE])
            raise ValueError(f"a line is longer than the limit of {MAX_ROW_LENGTH:,} characters")
        if lines:
            yield lines
    if rest := rest.removesuffix(_END_OF_FILE_MARK):
        yield [rest]


def _text_of(file: IO[Any], encoding: str | None, notes: Notes) -> Iterator[str]:
    pieces = _pieces_of(file)
    first = next(pieces, b"")
    if isinstance(first, str):
        return itertools.chain([first.removeprefix("\ufeff")], pieces)
    start = _enough_to_tell(first, pieces)
    for module, signature in _COMPRESSIONS.items():
        if re.match(signature, start):
            pieces = _unpacked(module, itertools.chain([start], pieces))
            start = _enough_to_tell(b"", pieces)
    for kind, signature in _BINARY_KINDS.items():
        if re.match(signature, start):
            raise _wrong_kind(kind)
    return _decoded(itertools.chain([start], pieces), marked_encoding(start) or encoding, notes)


def _pieces_of(file: Any) -> Iterator[Any]:
    """Plain `read` would wait for a whole piece, which on a pipe may take for ever."""
    read = file.readline if isinstance(file, io.TextIOBase) and is_live(file) else getattr(file, "read1", file.read)
    while piece := read(PIECE):
        yield piece


def _enough_to_tell(start: bytes, pieces: Iterator[bytes]) -> bytes:
    """The first bytes of a file: enough to tell its kind, or else its first line."""
    while len(start) < _SIGNATURE_LENGTH and not start[3:].endswith(b"\n") and (more := next(pieces, b"")):
        start += more
    return start


class _PiecesAsFile(io.RawIOBase):
    """A pipe cannot be rewound, so a decompressor gets the bytes that we have already looked at through this."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest = pieces, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        piece = self._rest or next(self._pieces, b"")
        size = min(len(buffer), len(piece))
        buffer[:size], self._rest = piece[:size], piece[size:]
        return size


def _unpacked(module: str, pieces: Iterator[bytes]) -> Iterator[bytes]:
    with importlib.import_module(module).open(_PiecesAsFile(pieces), "rb") as file:
        try:
            yield from _pieces_of(file)
        except Exception as error:  # Each decompressor has errors of its own, with no common class.
            raise ValueError(f"it is packed with {module}, and is damaged or cut short: {error}") from None


def _decoded(pieces: Iterator[bytes], encoding: str | None, notes: Notes) -> Iterator[str]:
    try:
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")("strict" if encoding else "surrogateescape")
        for piece in itertools.chain(pieces, [b""]):
            text = decoder.decode(piece, final=not piece)
            if not encoding and not text.isascii() and re.search("[\udc80-\udcff]", text):
                notes.add("it is not UTF-8, and was read as Windows-1252; for another code page, give its encoding")
                text = text.translate(_WINDOWS_1252)
            yield text
    except LookupError:
        raise ValueError(f"there is no encoding called {encoding!r}") from None
    except UnicodeError as error:
        raise ValueError(f"it is not {encoding} text: {error}") from None
