"""Text as editors and Fortran programs save it, decoded in one place for every format."""

import codecs
import logging
import re
from collections.abc import Iterator
from functools import cached_property
from typing import NoReturn

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError

_log = logging.getLogger("romflow")

# The marks of UTF-32 come first, because one of them begins like one of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNMARKED = ((re.compile(rb"([\t-~]\0){4}"), "utf-16-le"), (re.compile(rb"(\0[\t-~]){4}"), "utf-16-be"))
_COMMENT_SIGNS = (b"%", b"#", b"!", b"//")
_COMMENT = re.compile(b"(?:" + b"|".join(_COMMENT_SIGNS) + rb")[^\n]*")
_LOOKALIKES = (("\N{NO-BREAK SPACE}", " "), ("\N{MINUS SIGN}", "-"))
# Fortran writes D for E, and no letter at all before three digits. Python's float would accept an underscore.
_EXPONENT_LETTERS = bytes.maketrans(b"dD_", b"ee?")
_BARE_EXPONENT = re.compile(rb"(\.\d+)([+-]\d{3})\b")
_IS_BLANK = np.array([bytes([code]).isspace() for code in range(256)])
_PIECE_BYTES = 1 << 20
_PIECE_ROWS = 1 << 14


def to_utf8(data: bytes) -> bytes:
    """Recode UTF-16 and UTF-32, and drop a byte-order mark. Anything else, binary data too, passes unchanged."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)]
    encodings += [name for start, name in _UNMARKED if start.match(data)]
    if encodings:
        try:
            data = data.decode(encodings[0]).encode()
        except UnicodeError:
            raise InputError(f"it begins as {encodings[0].upper()} text, but is truncated or damaged") from None
    return data.removeprefix(codecs.BOM_UTF8)


def plain_text(data: bytes) -> bytes:
    """UTF-8 with line feeds and ordinary spaces, without the end-of-file mark of DOS."""
    text = to_utf8(data).replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")
    if not text.isascii():
        for lookalike, plain in _LOOKALIKES:
            text = text.replace(lookalike.encode(), plain.encode())
    return text


def without_comments(text: bytes) -> bytes:
    return _COMMENT.sub(b"", text) if any(sign in text for sign in _COMMENT_SIGNS) else text


def decode_name(raw: bytes) -> str:
    try:
        return raw.decode().strip()
    except UnicodeError:
        name = raw.decode("cp1252", "replace").strip()
        _log.warning("a name is not UTF-8 and was read as Windows-1252, %r: if that is wrong, save as UTF-8", name)
        return name


def quote(raw: bytes) -> str:
    """The start of a piece of a file, fit for a message."""
    return repr(raw.strip()[:40].decode(errors="replace"))


def line_number(text: bytes, position: int) -> int:
    return text.count(b"\n", 0, position) + 1


class NumberText:
    """The numbers in `text[start:end]`, where comments and blank lines count for nothing.

    Attributes:
        values: (v,) all the numbers, in order.
    """

    def __init__(self, text: bytes, start: int = 0, end: int | None = None) -> None:
        self._text, self._start = text, start
        self._body = without_comments(text[start:end])
        self.values: Floats = np.concatenate([np.empty(0), *self._parse()])

    def _parse(self) -> Iterator[Floats]:
        start = 0
        while start < len(self._body):
            end = self._body.find(b"\n", start + _PIECE_BYTES) + 1 or len(self._body)
            try:
                words = self._body[start:end].translate(_EXPONENT_LETTERS).split()
                yield np.fromiter(map(float, words), np.float64, len(words))
            except ValueError:
                yield np.fromiter(self._parse_slowly(start, end), np.float64)
            start = end

    def _parse_slowly(self, start: int, end: int) -> Iterator[float]:
        for word in re.finditer(rb"\S+", self._body[start:end]):
            try:
                yield float(_BARE_EXPONENT.sub(rb"\1e\2", word[0].translate(_EXPONENT_LETTERS)))
            except ValueError:
                remedy = "; write decimal points, and blanks between numbers" if b"," in word[0] else ""
                self._refuse_at(start + word.start(), f"{quote(word[0])} is not a number{remedy}")

    @cached_property
    def _word_positions(self) -> Ints:
        blank = _IS_BLANK[np.frombuffer(b" " + self._body, np.uint8)]
        return np.flatnonzero(blank[:-1] & ~blank[1:])

    def rows(self) -> tuple[Ints, Ints]:
        """For the r lines that hold numbers, (r,) where each begins in `values` and (r,) how many it holds."""
        line_ends = np.flatnonzero(np.frombuffer(self._body + b"\n", np.uint8) == ord("\n"))
        bounds = np.append(0, np.searchsorted(self._word_positions, line_ends))
        widths = np.diff(bounds)
        return bounds[:-1][widths > 0], widths[widths > 0]

    def integers(self, index: Ints) -> Ints:
        """`values[index]`, which must be whole."""
        values = self.values[index]
        wrong = ~(np.abs(values) < 2.0**53) | (values != np.rint(values))
        if wrong.any():
            self.refuse(int(index[wrong][0]), f"found {values[wrong][0]:.17g} where a whole number belongs")
        return values.astype(np.int64)

    def refuse(self, index: int, message: str) -> NoReturn:
        """Raise an error that names the line of `values[index]`, or the last line if there is no such value."""
        within = index < len(self.values)
        self._refuse_at(int(self._word_positions[index]) if within else len(self._body.rstrip()), message)

    def _refuse_at(self, position: int, message: str) -> NoReturn:
        line = line_number(self._text, self._start) + line_number(self._body, position) - 1
        raise InputError(f"line {line}: {message}") from None


def format_rows(*columns: Floats | Ints) -> Iterator[str]:
    """Lines from (r,) or (r, k) arrays side by side, with the fewest digits that give each number back exactly."""
    singles = [single for column in columns for single in np.atleast_2d(column.T)]
    template = " ".join(["%r"] * len(singles)) + "\n"
    for start in range(0, len(singles[0]), _PIECE_ROWS):
        rows = zip(*(single[start : start + _PIECE_ROWS].tolist() for single in singles), strict=True)
        yield "".join(template % row for row in rows)
