"""Turns the name and the file of a Python function into a frame."""

from perfsift.core import frames
from perfsift.core.names import normal_frame
from perfsift.profiler.caches import LruCache
from perfsift.profiler.paths import View, stable_path
from perfsift.profiler.qualnames import qualified_name

LABEL_FILE = "<perfsift>"
MAX_REMEMBERED = 16384


def sampled_frame(frame: str, roots: tuple[str, ...]) -> str:
    return normal_frame(frame, roots) or frame


class Namer:
    """Names the functions of processes with one `View`. Its cache also outlasts a container's files."""

    def __init__(self, view: View) -> None:
        self.view = view
        self._frames: LruCache[tuple[str, str, int, tuple[str, ...]], str] = LruCache(MAX_REMEMBERED)
        self._paths: LruCache[tuple[str, tuple[str, ...]], str] = LruCache(MAX_REMEMBERED)

    def frame(self, name: str, file: str, first_line: int, roots: tuple[str, ...]) -> str:
        """Return a function's frame. With a first line, the name lacks its class, which is looked up in the source."""
        if file == LABEL_FILE and frames.label_of(name):  # a label passes for a function, so that every sampler sees it
            return frames.join_frame(name, "")
        key = name, file, first_line, roots
        if key not in self._frames:
            root = self.view.reachable_root()
            if (file, roots) not in self._paths:
                self._paths[file, roots] = stable_path(file, roots, self.view.base_folders, root)
            if first_line:
                name = qualified_name(name, root + file, first_line)
            self._frames[key] = sampled_frame(
                frames.join_frame(name or frames.UNKNOWN, self._paths[file, roots]), roots
            )
        return self._frames[key]
