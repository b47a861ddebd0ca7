"""What a scan has worked out from parts, kept on this machine for the next scan. Losing it costs only time."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from hashlib import blake2b
from importlib.metadata import version
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray

from perfsift.core.errors import StoreError
from perfsift.store.folders import SUFFIX, Folder

Arrays = Mapping[str, NDArray[Any]]

_VERSION = version("perfsift")  # another may work things out differently


@dataclass(frozen=True)
class Memo:
    """A file for each key. The key must name everything that its arrays depend on."""

    folder: Folder

    def among(self, keys: Iterable[str]) -> set[str]:
        """Return those of the keys that have a file."""
        with suppress(StoreError):
            names = set(self.folder.names())
            return {key for key in keys if _name(key) in names}
        return set()

    def get(self, key: str) -> Arrays | None:
        with suppress(StoreError):
            table = self.folder.read(_name(key))
            return {name: table[name][0].values.to_numpy(zero_copy_only=False) for name in table.column_names}
        return None

    def put(self, key: str, arrays: Arrays) -> None:
        lists = {name: pa.ListArray.from_arrays([0, len(array)], array) for name, array in arrays.items()}
        with suppress(StoreError):  # such as a store that may only be read
            self.folder.write(_name(key), pa.table(lists), use_dictionary=False, write_statistics=False)

    def keep_only(self, keys: Iterable[str]) -> None:
        with suppress(StoreError):
            for file in self.folder.ages().keys() - {_name(key) + SUFFIX for key in keys}:
                self.folder.delete_text(file)


def _name(key: str) -> str:
    return blake2b(f"{_VERSION} {key}".encode(), digest_size=16).hexdigest()
