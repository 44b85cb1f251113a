"""Text files, and the numbers in them, parsed by whole arrays and with line numbers for errors."""

import gzip
import re
import unicodedata
import warnings
import zlib
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fe_opt.errors import InputError
from fe_opt.parallel import Array, Indices

_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")
# How a text in a wide encoding starts: with a byte-order mark, or with a letter of ASCII.
_WIDE = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"[\t-~]\0": "utf-16-le",
    rb"\0[\t-~]": "utf-16-be",
}
_NOT_A_NUMBER = re.compile(rb"(?<!\S)(?![-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?(?!\S))\S+")


def load(path: Path) -> bytes:
    """The content of a file, unpacked if it is gzipped, and in UTF-8 if it is in UTF-16 or 32."""
    try:
        if path.is_char_device():
            raise InputError("it is a device, not a file")
        content = path.read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except EOFError:
        raise InputError("the file is truncated") from None
    except (gzip.BadGzipFile, zlib.error):
        raise InputError("its compressed data are damaged") from None
    except OSError as error:
        raise InputError((error.strerror or str(error)).lower()) from None
    for start, encoding in _WIDE.items():
        if re.match(start, content) and (
            encoding == "utf-32" or b"\0\0\0" not in content.rstrip(b"\0")
        ):
            content = content.decode(encoding, "replace").encode()
            break
    content = re.sub(rb"\A(\xef\xbb\xbf)+", b"", content)
    if not content or content.isspace():
        raise InputError("the file is empty")
    # Old editors end a text with Ctrl-Z, and a faulty transfer doubles its CRs.
    return content if b"\0" in content else content.rstrip(b"\x1a").replace(b"\r\r\n", b"\n")


def xml_root(content: bytes) -> ElementTree.Element:
    """The tree of an XML document, whose declaration may name an encoding that it had before."""
    try:
        return ElementTree.fromstring(decode_name(content).lstrip())
    except ElementTree.ParseError as error:
        is_cut = error.code in (3, 5, 6, 20)  # expat's codes for an early end
        raise InputError(
            "the file is truncated" if is_cut else f"it is no valid XML ({error})"
        ) from None


def sections(content: bytes, keyword: bytes, comment: bytes) -> list[tuple[str, bytes, int]]:
    """Each match of the `keyword` pattern, the text up to the next one, and its line."""
    text = re.sub(comment, lambda match: b"\n" * match[0].count(b"\n"), unix_lines(content))
    parts, line, found = re.split(keyword, text), 1, []
    for before, name, body in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
        line += before.count(b"\n")
        found.append((name.decode(), body, line))
    return found


def miscounted(what: str, announced: int, found: int, is_last: bool) -> InputError:
    """The error for a wrong count. Only the last part of a file can have been cut short."""
    cause = "the file is truncated: " if is_last and found < announced else ""
    held = f"holds {max(found, 0)}" if found != announced else "holds further numbers"
    return InputError(f"{cause}{what} announces {announced} entries, and {held}")


def unix_lines(text: bytes) -> bytes:
    """The same text with every line ending in a bare newline."""
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def decode_name(name: bytes) -> str:
    """A group's name, from UTF-8 or else Windows-1252."""
    try:
        return unicodedata.normalize("NFC", name.decode())
    except UnicodeDecodeError:
        # A wrong guess does no silent harm: asking for an unknown name lists the known ones.
        return name.decode("cp1252", errors="replace")


def numbers(text: bytes, first_line: int) -> Array:
    """All the numbers in `text`, which starts on line `first_line` of its file."""
    if not text.strip():
        return np.empty(0)
    try:
        # Early releases of NumPy 2 only warn when they stop at a bad word.
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
            values = np.fromstring(text.translate(_FORTRAN_EXPONENT), sep=" ")
    except (ValueError, DeprecationWarning):
        raise _bad_word(text, first_line) from None
    if not np.isfinite(values).all():
        raise _bad_word(text, first_line)
    return values


def integers(values: Array, what: str) -> Indices:
    """`values` as integers, which they must be."""
    bad = (values != np.rint(values)) | (np.abs(values) > 2**53)
    if bad.any():
        raise InputError(f"found {values[bad][0]:g} for {what}, which must be a whole number")
    return values.astype(np.int64)


class Lines:
    """The lines of a text that are not blank.

    Attributes:
        widths: How many words each holds.
        numbers: The line number of each in the file.
    """

    def __init__(self, text: bytes, first_line: int = 1) -> None:
        characters = np.frombuffer(text, dtype=np.uint8)
        visible = np.concatenate([[False], characters > ord(" ")])
        words = np.flatnonzero(visible[1:] & ~visible[:-1])
        starts = np.concatenate([[0], np.flatnonzero(characters == ord("\n")) + 1])
        widths = np.diff(np.searchsorted(words, starts), append=len(words))
        filled = np.flatnonzero(widths)
        self.widths, self.numbers = widths[filled], filled + first_line
        self._text, self._starts = text, np.append(starts[filled], len(text))

    def __len__(self) -> int:
        return len(self.widths)

    def parse(self, start: int, stop: int) -> tuple[Array, Indices]:
        """The numbers on a range of lines, and where each line begins among them."""
        if start == stop:
            return np.empty(0), np.empty(0, dtype=np.int64)
        text, widths = self._text[self._starts[start] : self._starts[stop]], self.widths[start:stop]
        values = numbers(text, self.numbers[start])
        if len(values) != widths.sum():
            raise _bad_word(text, self.numbers[start])
        return values, np.cumsum(widths) - widths

    def require(self, start: int, holds: np.ndarray, expected: str) -> None:
        """Raise for the first of the lines from `start` on where `holds` is false."""
        if not holds.all():
            raise InputError(f"line {self.numbers[start + holds.argmin()]} should hold {expected}")


def _bad_word(text: bytes, first_line: int) -> InputError:
    match = _NOT_A_NUMBER.search(text)
    if match is None:
        return InputError(f"a number after line {first_line} is too large")
    line = first_line + text.count(b"\n", 0, match.start())
    word = match[0][:40].decode(errors="replace")
    return InputError(f"line {line} holds {word!r} where a number should be")
