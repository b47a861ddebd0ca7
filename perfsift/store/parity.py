"""Parity inside each Parquet file, by which a few wrong or lost bytes are found and put right.

The file is laid out in rows of `width` bytes. As in RAID 6, each column has a plain sum and one weighted by the row's
number, which together give the size and the row of one error in that column. So any run of up to `width` bytes can be
mended. The sums lie just before the footer, where readers of Parquet do not look.
"""

import io
import struct
import zlib
from typing import IO

import numpy as np
from numpy.typing import NDArray

_MAGIC = b"\xa7perfsift parity"
_HEADER = struct.Struct("<IQI")  # the width, and the length and CRC-32 of the file without its parity
_SHARE, _LEAST_WIDTH, _MOST_WIDTH = 256, 64, 4096  # five bytes for each column make 2% of a file, and 20 kB at most
_ROWS_AT_ONCE = 256


def add_parity(file: IO[bytes]) -> None:
    """Inserts it into a finished Parquet file, which must be open for reading too."""
    length = file.seek(-8, io.SEEK_END) + 8
    start = length - 8 - int.from_bytes(file.read(4), "little")
    width = min(max(length // _SHARE, _LEAST_WIDTH), _MOST_WIDTH)
    plain, weighted, checksum = _sums(file, width)
    file.seek(start)
    footer = file.read()
    file.seek(start)
    file.write(_MAGIC + _HEADER.pack(width, length, checksum) + plain.tobytes() + weighted.tobytes() + footer)


def mended(content: bytes) -> bytes | None:
    """Returns a damaged file as it was written. None if it is sound, beyond mending, or without parity."""
    start = content.rfind(_MAGIC)
    sums = start + len(_MAGIC) + _HEADER.size
    if start < 0 or sums > len(content):
        return None
    width, length, checksum = _HEADER.unpack(content[sums - _HEADER.size : sums])
    end = sums + 5 * width
    if not _LEAST_WIDTH <= width <= _MOST_WIDTH or end > len(content) or length > len(content):
        return None
    data = bytearray((content[:start] + content[end:])[:length].ljust(length, b"\0"))
    if zlib.crc32(data) != checksum:
        plain, weighted, _ = _sums(io.BytesIO(data), width)
        errors = np.frombuffer(content, np.uint8, width, sums) - plain
        products = np.frombuffer(content, "<i4", width, sums + width) - weighted
        for column in np.flatnonzero(errors).tolist():
            error = int(errors[column]) - 256 * bool(products[column] < 0)
            if 0 <= (place := (int(products[column]) // error - 1) * width + column) < length:
                data[place] = (data[place] + error) % 256
    whole = bytes(data[:start]) + content[start:end] + data[start:]
    return whole if zlib.crc32(data) == checksum and whole != content else None


def _sums(file: IO[bytes], width: int) -> tuple[NDArray[np.uint8], NDArray[np.int32], int]:
    """Returns both sums of each column, which wrap around, and the CRC-32."""
    plain, weighted, checksum, first = np.zeros(width, np.uint8), np.zeros(width, "<i4"), 0, 1
    file.seek(0)
    while chunk := file.read(width * _ROWS_AT_ONCE):
        checksum = zlib.crc32(chunk, checksum)
        rows = np.frombuffer(chunk + bytes(-len(chunk) % width), np.uint8).reshape(-1, width)
        plain += rows.sum(axis=0, dtype=np.uint8)
        weighted += np.einsum("r,rc->c", np.arange(first, first + len(rows), dtype=np.int32), rows)
        first += len(rows)
    return plain, weighted, checksum
