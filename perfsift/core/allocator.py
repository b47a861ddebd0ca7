"""Has the C library keep freed memory for the next array, in processes that work on many large ones."""

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as in glibc's malloc.h
_LARGEST_KEPT, _MOST_KEPT = 32 << 20, 64 << 20


def keep_freed_memory() -> None:
    """By default glibc hands most of it back at once, and taking fresh pages is then a quarter of the CPU time."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT)
        mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
