"""Tell a classic NetCDF file that is cut short. The NetCDF library would read what is lost as zeros."""

import math
from pathlib import Path
from typing import BinaryIO

_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def _padded(size: int) -> int:
    return -(-size // 4) * 4


def _least_size(file: BinaryIO, version: int) -> int:
    """Read the header of CDF-1, CDF-2 or CDF-5 from its fifth byte, and give where the last value ends."""
    count_bytes = 8 if version == 5 else 4

    def number(size: int = count_bytes) -> int:
        if len(data := file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(each: int = 1) -> None:
        file.seek(_padded(each * number()), 1)

    def listing() -> range:
        number(4)
        return range(number())

    def skip_attributes() -> None:
        for _ in listing():
            skip()
            skip(_VALUE_BYTES[number(4)])

    records, lengths, ends, in_records = number(), [], [], []
    for _ in listing():
        skip()
        lengths.append(number())
    skip_attributes()
    for _ in listing():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _VALUE_BYTES[number(4)] * math.prod(filter(None, shape))
        number()  # The size again, which overflows for large variables.
        ends.append(number(4 if version == 1 else 8) + size)
        if 0 in shape:
            in_records.append((ends.pop(), size))
    if records not in (0, 256**count_bytes - 1):  # A stream does not count its records.
        stride = sum(_padded(size) if len(in_records) > 1 else size for _, size in in_records)
        ends += [end + (records - 1) * stride for end, _ in in_records]
    return max(ends, default=0)


def check_whole(path: Path) -> None:
    """Raise an OSError if the file is of a classic format, and ends before its values do."""
    with path.open("rb") as file:
        if (magic := file.read(4)) not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            is_whole = _least_size(file, magic[3]) <= path.stat().st_size
        except (EOFError, LookupError, ValueError, OverflowError):
            is_whole = False
    if not is_whole:
        raise OSError("it ends before its data do")
