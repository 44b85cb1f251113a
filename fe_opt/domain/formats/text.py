"""Numbers in text files, parsed by whole arrays and with line numbers for errors."""

import codecs
import re
import unicodedata
import warnings

import numpy as np

from fe_opt.errors import InputError
from fe_opt.parallel import Array, Indices

_FORTRAN_EXPONENT = bytes.maketrans(b"dD", b"ee")
_NOT_A_NUMBER = re.compile(rb"(?<!\S)(?![-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?(?!\S))\S+")


def without_byte_order_mark(content: bytes) -> bytes:
    """Drop the mark, and recode to UTF-8 if it announces UTF-16."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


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
