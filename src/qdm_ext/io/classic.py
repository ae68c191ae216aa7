"""Detect a classic NetCDF file that is cut short. The NetCDF library would read the lost values as zeros.

The header of the formats CDF-1, CDF-2 and CDF-5 lists the dimensions, the global attributes and the variables, each
with the offset of its values. That gives the size which the file must have.
"""

import math
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

_MAGIC_NUMBERS = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TAG_BYTES = 4
_BYTES_BY_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
"""The size of a value, by the format's number for its type."""


def _padded(size: int) -> int:
    """Round up to a multiple of four bytes."""
    return (size + 3) // 4 * 4


class _Extent(NamedTuple):
    """Where the values of a variable lie. For one along the record dimension, those of the first record."""

    size: int
    end: int
    has_records: bool


class _HeaderReader:
    """Reads the fields of a header in turn."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file = file
        self._offset_bytes = 4 if version == 1 else 8
        self.count_bytes = 8 if version == 5 else 4

    def _integer(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self._integer(self.count_bytes)

    def _list_length(self) -> int:
        self._integer(_TAG_BYTES)
        return self.count()

    def _value_bytes(self) -> int:
        return _BYTES_BY_TYPE[self._integer(_TAG_BYTES)]

    def _skip_array(self, value_bytes: int) -> None:
        self._file.seek(_padded(value_bytes * self.count()), os.SEEK_CUR)

    def _skip_name(self) -> None:
        self._skip_array(1)

    def skip_attributes(self) -> None:
        for _ in range(self._list_length()):
            self._skip_name()
            self._skip_array(self._value_bytes())

    def dimension_lengths(self) -> list[int]:
        """Read the dimensions. That of the records has the length 0."""
        lengths = []
        for _ in range(self._list_length()):
            self._skip_name()
            lengths.append(self.count())
        return lengths

    def variables(self, dimension_lengths: list[int]) -> list[_Extent]:
        extents = []
        for _ in range(self._list_length()):
            self._skip_name()
            shape = [dimension_lengths[self.count()] for _ in range(self.count())]
            self.skip_attributes()
            size = self._value_bytes() * math.prod(length for length in shape if length)
            self.count()  # The size again, which overflows for large variables.
            offset = self._integer(self._offset_bytes)
            extents.append(_Extent(size, end=offset + size, has_records=0 in shape))
        return extents


def _required_size(file: BinaryIO, version: int) -> int:
    """Read the header from its fifth byte, and give where the last value ends."""
    header = _HeaderReader(file, version)
    records = header.count()
    lengths = header.dimension_lengths()
    header.skip_attributes()
    extents = header.variables(lengths)

    ends = [extent.end for extent in extents if not extent.has_records]
    is_stream = records == 256**header.count_bytes - 1  # A stream does not count its records.
    if records and not is_stream:
        in_records = [extent for extent in extents if extent.has_records]
        record_size = sum(_padded(extent.size) for extent in in_records)
        if len(in_records) == 1:  # A lone variable is not padded.
            record_size = in_records[0].size
        ends += [extent.end + (records - 1) * record_size for extent in in_records]
    return max(ends, default=0)


def check_whole(path: Path) -> None:
    """Raise an OSError if the file is of a classic format, and ends before its values do."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in _MAGIC_NUMBERS:
            return
        try:
            is_whole = _required_size(file, version=magic[3]) <= path.stat().st_size
        except (EOFError, LookupError, ValueError, OverflowError):
            is_whole = False
    if not is_whole:
        raise OSError("it ends before its data do")
