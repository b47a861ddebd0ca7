"""Takes versions, hashes and the folders of releases and packages out of a frame's file."""

import re
from collections.abc import Sequence

from perfsift.core.frames import portable_path
from perfsift.core.names.bundles import without_hash

_LINE = re.compile(r"(?::\d+)+$")
_WINDOWS = re.compile(r"/?[A-Za-z]:(?=[\\/])")
_PACKAGE = re.compile(
    r"""(?:.*/)?(?:
        (?=node_modules/)
      | gems/[^/]+-(?:\d[^/]*|[0-9a-f]{12})/                # gems/rack-3.0.8/
      | registry/src/[^/]+/[^/]+-\d[^/]*/                   # Cargo
      | [^/]+@v\d+\.\d+\.\d+[^/]*/                          # a Go module
      | (?:go1\.\d[^/]*|usr/local/go)/(?=src/)
      | [^/]+-\d[^/]*\.(?:jar!|egg|whl)/
      | nix/store/[0-9a-z]{32}-[^/]*/
      | _MEI\w{5,}/                                         # PyInstaller unpacks anew for each process
      | Bazel\.runfiles_\w+/runfiles/                       # and so does a zip of Bazel's
      | ipykernel_\d+/
      | Python3\d+/Lib/
    ) | (?:\.\./)*(?:releases|deploys|deployments)/\d[^/]*/
    """,
    re.VERBOSE,
)
# The outermost, as one further in belongs to the program: migrations/release_2/
_NUMBERED_RELEASE = re.compile(
    r"""(?: (?:https?:/)?/(?:[^/]*/)*? | (?:\.\./)* )
        (?: (?:[^/]*[-_.])?(?:release|deploy|deployment|build)[-_.]?[rv]?\d[^/]* | builds/\d+ )/
    """,
    re.VERBOSE | re.IGNORECASE,
)
_CELL = re.compile(r"<ipython-input-\d+-\w+>|.*[/\\]ipykernel_\d+[/\\]\d+\.py")  # numbered by its turn or its text
_WIDTH = r"(?<=\d)-(?:8|16|32|64)"  # libpcre2-8 has its version already, and is another library than libpcre2-16
_ARCHIVE_VERSION = re.compile(rf"-\d[\w.+-]*(?=\.jar$)|(?!{_WIDTH}\.)(?:[.-]\d+)+(?=\.dylib$)")
_SHARED_OBJECT = re.compile(r"\.so(?:\.\d\w*)*$")
_PROGRAM = re.compile(r"[\w+-]+(?:\.\d[\w+-]*)*|\[[\w.]+\]")  # a name without a folder or a source's suffix
_LIBRARY_VERSION = re.compile(
    rf"""(?<=\.so)(\.\w+)+$                     # libz.so.1.2.13
      | \.(cpython-[^.]+|abi3)(?=\.so)          # zlib.cpython-311-x86_64-linux-gnu.so
      | (?<!x86)(?!{_WIDTH}(\.so|-[0-9a-f]{{8}}))
        -([0-9a-f]{{8}}|r?v?\d)[\w.-]*?(?=\.so|$)  # libc-2.31.so, libgfortran-040039e1.so
      | (?<=python)\d[\d.]*?[dmt]*(?=\.so|$)    # libpython3.11.so, python3.11
      | (?:(?<=^ruby)|(?<=^php)|(?<=^php-fpm))\d\.\d+$
      | \d{{10,}}(?=\.so)                       # the JVM's libraries are unpacked under a random number
    """,
    re.VERBOSE,
)


def normal_file(file: str, roots: Sequence[str]) -> str:
    if not file:
        return file
    file = _LINE.sub("", file.removesuffix(" (deleted)")) if file[-1] in "0123456789)" else file
    if "ipy" in file and _CELL.fullmatch(file):
        return "<ipython-input>"
    if is_library(file):
        return library_name(file)
    if file.endswith((".jar", ".dylib")):
        return _ARCHIVE_VERSION.sub("", file.rpartition("/")[2])
    if file.startswith(("file://", "http://", "https://")):
        file = file.removeprefix("file://").partition("?")[0]
    elif file.startswith("<internal:/"):  # Ruby hides some files of its library from backtraces
        file = file.removeprefix("<internal:").removesuffix(">")
    if drive := _WINDOWS.match(file):
        file = file[drive.end() :].replace("\\", "/")
    if file.startswith("/"):  # a relative root has had its turn, and would shorten the path once more
        file = portable_path(file, roots)
    if "/" in file and (folder := _PACKAGE.match(file) or _NUMBERED_RELEASE.match(file)):
        file = file[folder.end() :]
    return without_hash(file) if file.endswith("js") else file


def is_library(file: str) -> bool:
    """Whether it is a file of machine code: a shared object or a program."""
    return bool((".so" in file and _SHARED_OBJECT.search(file)) or _PROGRAM.fullmatch(file))


def library_name(path: str) -> str:
    """The file's name without its versions."""
    name = path.rpartition("/")[2].encode(errors="replace").decode()
    return _LIBRARY_VERSION.sub("", name) or name
