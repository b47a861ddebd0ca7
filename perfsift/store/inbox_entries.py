"""A batch as it waits in the inbox. A large one keeps the arrays that its check parsed, so it is parsed only once."""

import io
import struct
import zlib

import numpy as np
import pyarrow as pa

from perfsift.core.batches import Batch, batch_of, read_batch
from perfsift.core.errors import InputError
from perfsift.core.number_lists import NumberLists

_MARK = b"\0parsed1"  # neither JSON nor gzip begins so
_CHECKSUM, _SIZE = struct.Struct("<I"), struct.Struct("<Q")
_CODEC = "snappy"  # the fastest, as an entry is kept for seconds
_LEAST_NUMBERS = 20_000  # fewer are parsed as fast as they are unpacked


def entry_of(sent: bytes, rest: bytes, lists: list[NumberLists]) -> bytes:
    """Return the entry of a batch, given what `parse_numbers` made of it. A small one stays as it was sent."""
    if sum(len(numbers.flat) for numbers in lists) < _LEAST_NUMBERS:
        return sent
    arrays = io.BytesIO()
    np.save(arrays, np.frombuffer(rest, np.uint8))
    for flat, offsets in lists:
        np.save(arrays, flat.astype(np.uint16) if flat.max() < 2**16 else flat)
        np.save(arrays, offsets)
    body: bytes = _SIZE.pack(arrays.tell()) + pa.compress(arrays.getbuffer(), _CODEC, asbytes=True)
    return _MARK + _CHECKSUM.pack(zlib.crc32(body)) + body


def read_entry(entry: bytes, name: str) -> Batch:
    if not entry.startswith(_MARK):
        return read_batch(entry, name)
    body = entry[len(_MARK) + _CHECKSUM.size :]
    if len(body) < _SIZE.size or not entry.startswith(_MARK + _CHECKSUM.pack(zlib.crc32(body))):
        raise InputError("a batch is damaged or cut short", "Send it again.", name)
    [size] = _SIZE.unpack_from(body)
    arrays = io.BytesIO(pa.decompress(body[_SIZE.size :], size, _CODEC, asbytes=True))
    rest, lists = np.load(arrays).tobytes(), []
    while arrays.tell() < size:
        flat, offsets = np.load(arrays), np.load(arrays)
        lists.append(NumberLists(flat.astype(np.promote_types(flat.dtype, np.int32), copy=False), offsets))
    return batch_of(rest, lists, name)
