"""The limit on the size of one history, which a small file can ask for by leaving most of it empty."""

from perfsift.core.errors import TooLargeError

MAX_CELLS = 50_000_000


def check_cells(count: int, place: str) -> None:
    if count > MAX_CELLS:
        raise TooLargeError(f"its runs and columns make more than {MAX_CELLS:,} cells", "Split it.", place)
