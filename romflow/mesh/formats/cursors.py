"""Numbers read in sequence from text or binary data. A count is checked against the data before any allocation."""

from abc import ABC, abstractmethod
from typing import NoReturn

import numpy as np

from romflow.arrays import Floats, Ints
from romflow.errors import InputError
from romflow.mesh.formats.text import NumberText


class Cursor(ABC):
    """A position in a stream of numbers. `what` names them, in the plural, for the message if they are missing."""

    position: int

    @abstractmethod
    def table(self, rows: int, what: str, *, integers: int = 0, sizes: int = 0, reals: int = 0) -> tuple[Ints, Floats]:
        """Read rows of whole numbers followed by reals, as (rows, integers or sizes) and (rows, reals).

        Integers and sizes differ only by their width in binary data. A row has one of the two.
        """

    @abstractmethod
    def look_ahead(self) -> Ints:
        """(v,) all that remains, as integers, without moving on."""

    @abstractmethod
    def refuse(self, message: str) -> NoReturn:
        """Raise an error that names the position."""

    def integers(self, count: int, what: str) -> list[int]:
        return self.table(count, what, integers=1)[0].ravel().tolist()

    def sizes(self, count: int, what: str) -> list[int]:
        return self.table(count, what, sizes=1)[0].ravel().tolist()

    def _advance(self, rows: int, width: int, end: int, what: str) -> int:
        start = self.position
        if rows < 0:
            self.refuse(f"the number of {what} is negative, {rows}")
        if rows * width > end - start:
            self.refuse(
                f"there is room for {(end - start) // width} of the {rows} {what}: "
                "the file is truncated, or its header claims more than it holds"
            )
        self.position += rows * width
        return start


class TextCursor(Cursor):
    def __init__(self, numbers: NumberText) -> None:
        self._numbers, self.position = numbers, 0

    def table(self, rows: int, what: str, *, integers: int = 0, sizes: int = 0, reals: int = 0) -> tuple[Ints, Floats]:
        whole = integers + sizes
        start = self._advance(rows, whole + reals, len(self._numbers.values), what)
        index = np.arange(start, self.position).reshape(rows, whole + reals)
        return self._numbers.integers(index[:, :whole]), self._numbers.values[index[:, whole:]]

    def look_ahead(self) -> Ints:
        return self._numbers.integers(np.arange(self.position, len(self._numbers.values)))

    def refuse(self, message: str) -> NoReturn:
        self._numbers.refuse(self.position, message)

    def expect_end(self, what: str) -> None:
        if self.position < len(self._numbers.values):
            self.refuse(f"{what} holds more than its header says: correct the count")


class BinaryCursor(Cursor):
    """`order` is "<" or ">"; `integer`, `size` and `real` are widths in bytes."""

    def __init__(self, data: bytes, order: str, *, integer: int = 4, size: int = 8, real: int = 8) -> None:
        self._data, self.position = data, 0
        self._integer, self._size = np.dtype(f"{order}i{integer}"), np.dtype(f"{order}u{size}")
        self._real = np.dtype(f"{order}f{real}")

    def table(self, rows: int, what: str, *, integers: int = 0, sizes: int = 0, reals: int = 0) -> tuple[Ints, Floats]:
        whole = self._size if sizes else self._integer
        record = np.dtype([("whole", whole, (integers + sizes,)), ("real", self._real, (reals,))])
        start = self._advance(rows, record.itemsize, len(self._data), what)
        records = np.frombuffer(self._data, record, rows, start)
        with np.errstate(invalid="ignore"):
            return records["whole"].astype(np.int64), records["real"].astype(np.float64)

    def look_ahead(self) -> Ints:
        count = (len(self._data) - self.position) // self._integer.itemsize
        return np.frombuffer(self._data, self._integer, count, self.position).astype(np.int64)

    def refuse(self, message: str) -> NoReturn:
        raise InputError(f"byte {self.position}: {message}")
