"""A frame: the text `name (file)`. The package `names` makes it a subroutine's identity."""

import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase

TRUNCATED = "[truncated]"  # the root of a stack whose outer frames are unknown
OTHER_PATHS = "[other paths]"  # stands for the frames of stacks that were too light to keep
IMPORT = "_find_and_load (<frozen importlib._bootstrap>)"  # above all that Python does to import a module
UNKNOWN = "[unknown]"  # the name of a frame that could not be named

_LABEL = re.compile(r"\[([^=\]]+)=(.*)\]")
_LINE_NUMBER = re.compile(r"(:\d+){1,4}$")  # a line and a column, or a range of them
_INSTALLED = re.compile(r".*/(?:(?:site|dist)-packages|lib(?:64)?/python\d\.\d+t?)/")
_RELEASE = re.compile(
    r""".*/(?:
        (?:releases|deploys|deployments)/[^/]*\d[^/]*   # releases/41
      | (?:[^/]*[-_])?(?:
            (?=[a-f]*\d)(?=\d*[a-f])[0-9a-f]{7,64}      # shop-3f2a9c1
          | 20\d\d-?[01]\d-?[0-3]\d[-_T\d]*Z?           # 20260302143000
          | v?\d+(?:\.\d+)+                             # shop-1.4.2
        )
    )/""",
    re.VERBOSE,
)


def join_frame(name: str, file: str) -> str:
    """The frame's text. Folded stacks have no escapes, so their separators are replaced."""
    return (f"{name} ({file})" if file else name).replace(";", ":").replace("\n", " ").replace("\r", " ")


def split_frame(frame: str) -> tuple[str, str]:
    """The name and the file, which is empty where the frame has none. Either may hold parentheses."""
    if frame.endswith(")"):
        end, unclosed = len(frame), 0
        while (start := frame.rfind(" (", 0, end)) > 0:
            unclosed += frame.count("(", start, end) - frame.count(")", start, end)
            if not unclosed:
                return frame[:start], frame[start + 2 : -1]
            end = start
    return frame, ""


def portable_path(path: str, roots: Sequence[str] = ()) -> str:
    """A path that stays the same from release to release, or `path` itself where no rule applies.

    `roots` are the folders that releases are unpacked into; `*` stands for any part of one folder's name.
    """
    if installed := _INSTALLED.match(path):
        return path[installed.end() :]
    parts = path.split("/")
    for root in roots:
        patterns = root.rstrip("/").split("/")
        if len(patterns) < len(parts) and all(map(fnmatchcase, parts, patterns)):
            return "/".join(parts[len(patterns) :])
    if path.startswith("/") and (release := _RELEASE.match(path)):
        return path[release.end() :]
    return path.removeprefix("./")


def tidied_frame(frame: str, roots: Sequence[str] = ()) -> str:
    """A frame as readers pass it on. Repeats are known by this text, so new rules belong in `names`, and not here."""
    name, file = split_frame(frame.strip())
    return join_frame(name, portable_path(_LINE_NUMBER.sub("", file), roots))


def same_file(one: str, other: str) -> bool:
    """Whether two paths may name one file, as `src/shop/cart.py` in a repository and `shop/cart.py` installed."""
    one, other = unicodedata.normalize("NFC", one), unicodedata.normalize("NFC", other)
    return one == other or one.endswith(f"/{other}") or other.endswith(f"/{one}")


def is_python(frame: str) -> bool:
    return frame.endswith((".py)", ">)"))  # `<frozen os>` and `<string>` are Python's too


def is_anonymous(frame: str) -> bool:
    """Lambdas and comprehensions, which a developer thinks of as part of the function around them."""
    return split_frame(frame)[0].endswith(("<lambda>", "<genexpr>", "<listcomp>", "<setcomp>", "<dictcomp>"))


def call_name(frame: str) -> str:
    """The word by which source code calls a subroutine: its last name, or its class's for a constructor."""
    qualified = split_frame(frame)[0].replace(".(*", ".").split("(")[0]  # Go writes `cart.(*Cart).Total`
    names = [name for name in re.findall(r"\w+", qualified) if name != "__init__"]
    return names[-1] if names else ""


def family_of(frame: str) -> str:
    """A method's class, or a label with the last part of its value left open. Other frames have none."""
    if label := label_of(frame):
        prefix = re.match(r"(.*\w[/.:_-])[^/.:_-]+/?$", label[1])
        return label_frame(label[0], f"{prefix[1]}*") if prefix else ""
    name, file = split_frame(frame)
    owner = re.match(r"(.+)(?:\.|::)[^.:]+$", name.split("(")[0])
    return join_frame(owner[1], file) if owner and not owner[1].endswith("<locals>") else ""


def label_frame(key: str, value: str) -> str:
    """A frame that is no code, but says on whose behalf the frames below it ran: an endpoint, or other metadata."""
    return join_frame(f"[{key}={value}]", "")


def label_of(frame: str) -> tuple[str, str] | None:
    found = _LABEL.fullmatch(frame)
    return (found[1], found[2]) if found else None
