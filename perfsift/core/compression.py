"""Unpacks compressed files, up to a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from perfsift.core.errors import InputError, TooLargeError

MAX_INFLATED_BYTES = 1 << 30

_LAYERS = 2  # a pprof file is gzipped already, and is often packed again for its journey
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def inflate(data: bytes, name: str, limit: int = MAX_INFLATED_BYTES) -> bytes:
    """Returns what compressed `data` holds, and other data as it is."""
    for _ in range(_LAYERS):
        for kind, (magic, opener) in _KINDS.items():
            if re.match(magic, data):
                data = _unpacked(data, kind, opener, name, limit)
                break
    return data


def _unpacked(data: bytes, kind: str, opener: Callable[[io.BytesIO], Any], name: str, limit: int) -> bytes:
    inflated = io.BytesIO()
    try:
        with opener(io.BytesIO(data)) as packed:
            while block := packed.read(1 << 20):
                inflated.write(block)
                if inflated.tell() > limit:
                    cause = f"it inflates to more than {limit / 2**20:,g} MiB"
                    raise TooLargeError(cause, "Unpack it first, or split it.", name)
    except _DAMAGE as error:
        raise InputError(f"this {kind} file is damaged or cut short ({error})", "Copy it again.", name) from error
    except InputError as error:
        raise type(error)(error.cause, error.remedy, name) from None
    return inflated.getvalue()


def _by_arrow(codec: str) -> Callable[[io.BytesIO], Any]:
    def opener(packed: io.BytesIO) -> Any:
        import pyarrow as pa

        return pa.CompressedInputStream(pa.BufferReader(packed.getvalue()), codec)

    return opener


def _only_member(packed: io.BytesIO) -> Any:
    archive = zipfile.ZipFile(packed)
    files = [
        member
        for member in archive.infolist()
        if not member.filename.endswith("/") and "__MACOSX/" not in member.filename
    ]
    if any(member.filename in ("[Content_Types].xml", "mimetype") for member in files):
        raise InputError("this is an office document", "Save the sheet as CSV.")
    if len(files) != 1:
        raise InputError(f"this zip archive holds {len(files):,} files", "Unpack it, and name the files.")
    return archive.open(files[0])


_KINDS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](?:1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd", _by_arrow("zstd")),
    "lz4": (rb"\x04\x22\x4d\x18", _by_arrow("lz4")),
    "zip": (rb"PK\x03\x04", _only_member),
}
