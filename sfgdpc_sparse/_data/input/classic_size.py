"""The size that a netCDF3 file's header promises.

The netCDF library reads past the end of a cut-off classic file and returns zeros, so truncation
has to be found here. The layout follows Unidata's classic and CDF-5 format specifications: the
header holds the number of records, and lists of the dimensions, the attributes and the variables.
The fixed variables follow it, and then the records, each with a slice of every record variable.
"""

import math
import os
from typing import BinaryIO, NamedTuple

# The size of a value, by the code of its type: byte, char, short, int, float, double, and then
# CDF-5's ubyte, ushort, uint, int64 and uint64.
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
# Tags and type codes take one word, and everything is padded to whole words.
_WORD_BYTES = 4


def promised_size(file: BinaryIO) -> int:
    """Return the offset at which the last value ends. Raise EOFError if the header is cut off."""
    header = _HeaderReader(file)
    n_records = header.read_record_count()
    lengths = header.read_dimension_lengths()
    header.skip_attributes()
    variables = [header.read_variable(lengths) for _ in range(header.read_list_length())]

    ends = [variable.start + variable.size for variable in variables if not variable.in_records]
    record_variables = [variable for variable in variables if variable.in_records]
    if len(record_variables) == 1:  # a lone record variable is not padded
        record_size = record_variables[0].size
    else:
        record_size = sum(_padded(variable.size) for variable in record_variables)
    if n_records:
        to_last_record = (n_records - 1) * record_size
        ends += [variable.start + to_last_record + variable.size for variable in record_variables]
    return max(ends, default=0)


class _Variable(NamedTuple):
    """Where a variable lies, in bytes. For one `in_records`, this is its first record's slice."""

    start: int
    size: int
    in_records: bool


class _HeaderReader:
    """Reads the parts of a header, which must be asked for in the order in which they stand."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = file.read(4)[3]  # after "CDF"
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def read_record_count(self) -> int:
        """Return the number of records, or 0 for a streamed file, which does not state it."""
        n_records = self._read_count()
        all_bits_set = 256**self._count_bytes - 1
        return 0 if n_records == all_bits_set else n_records

    def read_list_length(self) -> int:
        self._read_integer(_WORD_BYTES)  # the list's tag
        return self._read_count()

    def read_dimension_lengths(self) -> list[int]:
        """Return each dimension's length. That of the record dimension is 0."""
        lengths = []
        for _ in range(self.read_list_length()):
            self._skip_name()
            lengths.append(self._read_count())
        return lengths

    def skip_attributes(self) -> None:
        for _ in range(self.read_list_length()):
            self._skip_name()
            self._skip_array(self._read_type_size())

    def read_variable(self, dimension_lengths: list[int]) -> _Variable:
        self._skip_name()
        n_dims = self._read_count()
        shape = [dimension_lengths[self._read_count()] for _ in range(n_dims)]
        self.skip_attributes()
        size = self._read_type_size() * math.prod(length or 1 for length in shape)
        self._read_count()  # the stated size, which overflows for large variables
        start = self._read_integer(self._offset_bytes)
        return _Variable(start, size, in_records=n_dims > 0 and shape[0] == 0)

    def _read_integer(self, n_bytes: int) -> int:
        raw = self._file.read(n_bytes)
        if len(raw) < n_bytes:
            raise EOFError
        return int.from_bytes(raw, "big")

    def _read_count(self) -> int:
        return self._read_integer(self._count_bytes)

    def _read_type_size(self) -> int:
        return _TYPE_BYTES[self._read_integer(_WORD_BYTES)]

    def _skip_array(self, item_bytes: int) -> None:
        self._file.seek(_padded(self._read_count() * item_bytes), os.SEEK_CUR)

    def _skip_name(self) -> None:
        self._skip_array(item_bytes=1)


def _padded(size: int) -> int:
    """Round a size up to whole words."""
    return size + -size % _WORD_BYTES
