"""From a package's name in a lock file to its frames in a profile, and from a frame to the name of its library.

The packages are not installed where scans run, so this goes by each ecosystem's habits of naming.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from posixpath import basename

from perfsift.core.findings import Growth
from perfsift.core.frames import split_frame
from perfsift.rootcause.matching import in_repository

# From a package, and all that its file lists, to a regular expression that is found in the package's frames.
Frames = Callable[[str, Collection[str]], str]

# Well-known packages whose code goes by a name that does not follow from theirs.
_MODULES = {
    "attrs": ("attr",),
    "beautifulsoup4": ("bs4",),
    "djangorestframework": ("rest_framework",),
    "grpcio": ("grpc", "cygrpc"),
    "mysqlclient": ("mysqldb",),
    "opencv-python": ("cv2",),
    "opencv-python-headless": ("cv2",),
    "pillow": ("pil", "imaging"),
    "protobuf": ("google/protobuf",),
    "pycryptodome": ("crypto",),
    "pymongo": ("bson",),
    "scikit-image": ("skimage",),
    "scikit-learn": ("sklearn",),
}
_JAVA_PACKAGES = {"com.google.guava": "com.google.common", "mysql": "com.mysql"}
_NATIVE_NAMES = {"abseil": ("absl",), "openssl": ("ssl", "crypto"), "zlib": ("z",), "zlib-ng": ("z",)}
_FILLERS = {"py", "python", "core", "api", "lib", "client", "common", "binary", "utils", "java", "all", "sdk", "types"}

_NODE_PACKAGE = re.compile(r".*node_modules/((?:@[^/]+/)?[^/]+)/")
_GO_MODULE = re.compile(r"([\w-]+(?:\.[\w-]+)+(?:/[\w%-]+){1,2})[./]")
_JAVA_PACKAGE = re.compile(r"L?((?:[a-z]\w*[./]){2,3})(?:[a-z]\w*[./])*[A-Z]")
_NAMESPACE = re.compile(r"<?(\w+)::")
_RUNTIME = re.compile(
    r"lib(?:c|m|python|pthread|stdc\+\+|gcc_s|jvm)\b|python|ld-linux|node$|kernel|vdso|std$|core$|alloc$"
)
_MOST_OF_IT = 0.5


def canonical(name: str) -> str:
    """Returns a Python package's name as PEP 503 normalises it."""
    return re.sub(r"[-_.]+", "-", name).lower()


def python(package: str, listed: Collection[str]) -> str:
    """A module is named after its package or a part of it, unless that part is another package: `django-filter`."""
    words = package.split("-")
    parts = {"-".join(words[start:end]) for end in range(len(words) + 1) for start in range(end)}
    parts |= {re.sub(r"^py|py$", "", package).strip("-")}
    parts = {part for part in parts - _FILLERS if len(part) > 2 and part not in listed} | {package}
    names = [*(re.escape(part).replace(r"\-", "[_/]?") for part in sorted(parts)), *_MODULES.get(package, ())]
    return rf"(?i)\(_?(?:{'|'.join(names)})(?:s?/|\.py\)|\.so\))"


def node(package: str, _: Collection[str]) -> str:
    return rf"node_modules/{re.escape(package)}/(?!node_modules/)"


def go(module: str, listed: Collection[str]) -> str:
    if module == "go":  # the standard library's paths have no host
        return r"^(?!main\.)[a-z]\w*(?:/\w+)*\.[^\s/]+(?: \(.*\.(?:go|s)\))?$"
    inner = [re.escape(other[len(module) :]) for other in listed if other.startswith(f"{module}/")]
    path = re.escape(module).replace(r"\.", r"(?:\.|%2e)")  # symbols escape a dot after the last slash
    others = "|".join([r"/v\d+", *inner])
    return rf"^{path}(?!(?:{others})[./])[./]"


def rust(crate: str, _: Collection[str]) -> str:
    return rf"^<?{re.escape(crate.replace('-', '_'))}::"


def java(coordinates: str, _: Collection[str]) -> str:
    """A class lies in its group's package, or in one of the same owner that has a word of the artifact's name."""
    group, _colon, artifact = coordinates.partition(":")
    parts = _JAVA_PACKAGES.get(group, group).split(".")
    owner, whole = ("[./]".join(map(re.escape, names)) for names in (parts[:2], parts))
    owner = owner if len(parts) > 1 else r"\w+[./]\w+"
    words = [re.escape(word) for word in artifact.split("-") if word not in _FILLERS]
    return rf"^L?(?:{whole}|{owner}(?:[./]\w+)*?[./](?:{'|'.join(words[-1:]) or whole}))[./]"


def native(package: str, _: Collection[str]) -> str:
    """A C or C++ library shows as a shared object or, linked statically, as a namespace or a prefix of names."""
    stem = re.sub(r"^lib(?=..)", "", package)
    names = "|".join(re.escape(name).replace(r"\-", "[-_]") for name in (stem, *_NATIVE_NAMES.get(package, ())))
    return rf"(?i)^(?:{names})\d?(?:::|_)|\(lib(?:{names})[\d.]*(?:[-_]\w+)?\.(?:so|dylib)|[(/](?:{names})/"


def library_of(frame: str) -> str:
    """Returns the package, module or shared object that a frame belongs to. The language's runtime has none."""
    name, file = split_frame(frame)
    if found := _NODE_PACKAGE.match(file) or _GO_MODULE.match(name) or _JAVA_PACKAGE.match(name):
        return found[1].replace("%2e", ".") if found.re is not _JAVA_PACKAGE else found[1].replace("/", ".")[:-1]
    if file.endswith(".py"):
        return "" if file.startswith("/") else file.partition("/")[0].removesuffix(".py")
    if (found := _NAMESPACE.match(name)) and ".so" not in file:
        return "" if _RUNTIME.match(found[1]) else found[1]
    return (
        basename(file).partition(".so")[0].lstrip("_") if ".so" in file and not _RUNTIME.match(basename(file)) else ""
    )


def library_behind(subroutine: str, growth: Sequence[Growth], files: Iterable[str]) -> str:
    """Returns the library that most of the growth went into, or an empty string.

    In each stack it is the first one from the subroutine down that does not call back into the repository's `files`.
    """
    frames = sorted({frame for row in growth for frame in row.stack})
    own = {frame for frame, is_own in zip(frames, in_repository(frames, files), strict=True) if is_own}
    if not own:  # the frames have no files, or none of this repository
        return ""
    gains: defaultdict[str, float] = defaultdict(float)
    for row in growth:
        start = max((at for at, frame in enumerate(row.stack) if frame in own or frame == subroutine), default=0)
        # A package's name says more than that of its compiled part.
        below = sorted((frame for frame in row.stack[start:] if frame not in own), key=lambda frame: ".so" in frame)
        libraries = map(library_of, below)
        gains[next(filter(None, libraries), "")] += row.after - row.before
    library = max(gains, key=gains.__getitem__)
    return library if gains[library] > _MOST_OF_IT * sum(gains.values()) > 0 else ""
