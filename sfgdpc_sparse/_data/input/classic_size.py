"""The size that a netCDF3 file's header promises.

The netCDF library reads past the end of a cut-off classic file and returns zeros, so truncation
has to be found here. The layout follows Unidata's classic and CDF-5 format specifications.
"""

import math
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def _padded(size: int) -> int:
    return -(-size // 4) * 4


def promised_size(file: BinaryIO) -> int:
    """Where the last value ends. Raises EOFError if the header itself is cut off."""
    version = file.read(4)[3]
    count_bytes = 8 if version == 5 else 4

    def number(size: int = count_bytes) -> int:
        raw = file.read(size)
        if len(raw) < size:
            raise EOFError
        return int.from_bytes(raw, "big")

    def entries() -> range:
        number(4)  # the list's tag
        return range(number())

    def skip(item_bytes: int = 1) -> None:
        file.seek(_padded(number() * item_bytes), 1)

    def skip_attributes() -> None:
        for _ in entries():
            skip()
            skip(_TYPE_BYTES[number(4)])

    n_records = number()
    if n_records == 256**count_bytes - 1:  # a streamed file does not state its length
        n_records = 0
    lengths = []
    for _ in entries():
        skip()
        lengths.append(number())
    skip_attributes()
    ends, records = [0], []
    for _ in entries():
        skip()
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(length or 1 for length in shape)
        number()  # the stated size, which overflows for large variables
        start = number(4 if version == 1 else 8)
        if shape[:1] == [0]:
            records.append((start, size))
        else:
            ends.append(start + size)
    step = records[0][1] if len(records) == 1 else sum(_padded(size) for _, size in records)
    ends += [start + (n_records - 1) * step + size for start, size in records if n_records]
    return max(ends)
