"""Sets up a process that is perfsift's own for work on the store. Loading libraries is half of a small scan's time."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from perfsift.core.allocator import keep_freed_memory

_POOL = "ARROW_DEFAULT_MEMORY_POOL"


def prepare_process() -> None:
    """Call it before anything loads NumPy. A program that has, and so has called perfsift itself, is left as it is."""
    if "numpy" in sys.modules:
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tasks have threads of their own, and idle ones of BLAS spin
    gc.set_threshold(500_000)  # the libraries and the work make millions of objects, and few cycles
    atexit.register(gc.freeze)  # or Python walks them all once more as it ends
    keep_freed_memory()
    with _arrow_on_malloc():
        _load_arrow_without_pandas()


@contextmanager
def _arrow_on_malloc() -> Iterator[None]:
    """Arrow and NumPy then take what the other has freed. Child processes, such as Ray's, keep Arrow's own choice."""
    if sys.platform != "linux" or _POOL in os.environ:
        yield
        return
    os.environ[_POOL] = "system"
    try:
        yield
    finally:
        del os.environ[_POOL]


def _load_arrow_without_pandas() -> None:
    """Before it makes its first array, pyarrow loads pandas, in case the values are a Series. It tries only once."""
    import pyarrow as pa

    sys.meta_path.insert(0, hiding := _HidingPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(hiding)


class _HidingPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name=name)
