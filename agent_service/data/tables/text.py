"""From a path to text, in whatever encoding and with whatever line ends it was saved."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from agent_service.errors import InputError, PublicError, suggestion

MAX_FILE_BYTES = 256 * 2**20

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_EXPORT = "is {} file, which is not supported; export it as CSV"
# How other kinds of file begin, as patterns.
_NOT_TEXT = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "is compressed; unpack it first",
    rb"PK\x03\x04": "is an archive or an office document, not text",
    rb"\xd0\xcf\x11\xe0": "is an old or password-protected Office file; save it as xlsx or CSV",
    rb"%PDF-": "is a PDF, not text",
    rb"\{\\rtf": "is rich text; save it as plain text",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": _EXPORT.format("a Stata"),
    rb"\$FL[23]@": _EXPORT.format("an SPSS"),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": _EXPORT.format("a SAS"),
    rb"RD[AX][23]\n|X\n\0\0\0": _EXPORT.format("an R data"),
    rb"MATLAB \d\.\d MAT|\x89HDF": "is a MATLAB or HDF5 file; export it as CSV",
    rb"ARROW1|\x93NUMPY|\x80[\x04\x05]\x95": "is a Feather, NumPy or pickle file; export it as CSV",
    rb"SQLite format 3\0": "is an SQLite database; export the table as CSV",
}
_OTHER_SCRIPTS = {
    "cp1251": "Cyrillic",
    "cp1253": "Greek",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp874": "Thai",
    "cp932": "Japanese",
    "gbk": "Simplified Chinese",
    "cp949": "Korean",
    "cp950": "Traditional Chinese",
}
_SCRIPTS = _OTHER_SCRIPTS | {"cp1250": "Central European", "cp1252": "Western European"}
# Letter statistics need a few sentences' worth of different words to tell scripts apart.
_SURE_BYTES = 400
# What Western text does not have: a word with no ASCII letter, or a symbol amid letters.
_NOT_WESTERN = re.compile(
    rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,}(?![A-Za-z])|[A-Za-z][\xa3\xa5\xb3\xb9\xbf][A-Za-z]"
)


def file_status(path: Path) -> os.stat_result:
    """The status of a regular file within the size limit; InputError for anything else."""
    try:
        status = path.stat()
    except FileNotFoundError:
        nearby = sorted(other.name for other in path.parent.glob("*"))
        hint = suggestion(path.name, nearby) if nearby else ""
        raise InputError(
            f"{path}: no such file. {hint if hint.endswith('?') else ''}".strip()
        ) from None
    except (OSError, ValueError) as error:
        raise _unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        what = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path} is {what}; name a file")
    check_size(path, status.st_size)
    return status


def check_size(path: Path, size: int) -> None:
    """Refuse a file that holds, or unpacks to, more bytes than the limit."""
    if size > MAX_FILE_BYTES:
        raise PublicError(
            f"{path} holds {size / 2**20:,.0f} MiB, past the limit of {MAX_FILE_BYTES >> 20} MiB; "
            "split it among more agents or leave out unused columns"
        )


def read_bytes(path: Path, most: int = -1) -> bytes:
    """A file's content, or its first `most` bytes; InputError if it cannot be read."""
    file_status(path)
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise _unreadable(path, error) from None


def read_text(path: Path, encoding: str | None = None) -> str:
    """A text file's content, with no byte-order mark and with "\\n" for every line end.

    A byte-order mark outranks `encoding`, so one setting serves files from several sources.
    Raises InputError for a missing, unreadable, oversized or binary file.
    """
    return decode(path, read_bytes(Path(path)), encoding)[0]


def decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, str]:
    """As `read_text`, from the file's bytes. Also a sentence, if the encoding is a weak guess."""
    for start, complaint in _NOT_TEXT.items():
        if re.match(start, data):
            raise PublicError(f"{path} {complaint}")
    name = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    name, sure = (name, True) if name else _detect(data)
    try:
        text = data.decode(name)
    except UnicodeDecodeError as error:
        _refuse_binary(path, before := data[: error.start].decode(name, "replace"))
        row = before.count("\n") + 1
        raise PublicError(
            f"{path}, row {row}: not valid {name} text; save the file as UTF-8, or set `encoding`"
        ) from None
    except (LookupError, ValueError):
        raise PublicError(f"{path}: unknown `encoding` {name!r}; try 'utf-8' or 'cp1252'") from None
    # Joined files carry marks inside, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    _refuse_binary(path, text)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\u2028", "\n").replace("\x85", "\n"), "" if sure else _doubt(name)


def _doubt(encoding: str) -> str:
    return (
        f"It is not UTF-8, and was read as {encoding} ({_SCRIPTS.get(encoding, 'a code page')}), "
        "which is a guess. State `encoding`, or save the file as UTF-8."
    )


def lines_of(text: str) -> Iterator[str]:
    """The lines of `text` with their ends, without holding them all at once."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from [line + "\n" for line in text[start:end].removesuffix("\n").split("\n")]
        start = end


def _unreadable(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}")


def _refuse_binary(path: Path, text: str) -> None:
    if "\0" in text or re.search("[\x01-\x08\x0e-\x19]", text[:4096]):
        raise PublicError(f"{path} is binary, not text; save it as UTF-8 text, or set `encoding`")


def _detect(data: bytes) -> tuple[str, bool]:
    """The likeliest encoding, and whether the evidence for it is strong."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 20, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le", True
    if data.isascii():
        return "utf-8", True
    text = data.decode("utf-8", "ignore")
    invalid = len(data) - len(text.encode())
    valid = len(text) - len(text.encode("ascii", "ignore"))
    # UTF-8 with a few damaged bytes is reported as such, not taken for a code page.
    return ("utf-8", True) if invalid <= valid else _code_page(data)


def _code_page(data: bytes) -> tuple[str, bool]:
    """Western European, unless whole words lie outside ASCII.

    Statistical detection is unreliable on the few accented letters of a table of numbers.
    """
    lines = [line for line in data[: 2**20].splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:200])
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=list(_OTHER_SCRIPTS)).best():
            words = set(re.findall(rb"[\x80-\xff]+", sample))
            return best.encoding, sum(map(len, words)) >= _SURE_BYTES
    if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):  # Western European has no such characters.
        return "cp1250", False
    return "cp1252", not _NOT_WESTERN.search(sample)
