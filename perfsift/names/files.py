"""Takes versions, hashes and the folders of releases and packages out of a frame's file."""

import re
from collections.abc import Sequence

from perfsift.frames import portable_path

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
_BUNDLE_HASH = re.compile(r"(?<=\w)(?<!chunk)[.-](?=[a-f]*\d)[0-9a-f]{8,32}(?=(?:\.chunk|\.bundle)?\.[cm]?js$)")
_ARCHIVE_VERSION = re.compile(r"-\d[\w.+-]*(?=\.jar$)|(?:[.-]\d+)+(?=\.dylib$)")
_SHARED_OBJECT = re.compile(r"\.so(?:\.\d\w*)*$")
_PROGRAM = re.compile(r"[\w+-]+(?:\.\d[\w+-]*)*|\[[\w.]+\]")  # a name without a folder or a source's suffix
_LIBRARY_VERSION = re.compile(
    r"""(?<=\.so)(\.\w+)+$                      # libz.so.1.2.13
      | \.(cpython-[^.]+|abi3)(?=\.so)          # zlib.cpython-311-x86_64-linux-gnu.so
      | (?<!x86)-([0-9a-f]{8}|r?v?\d)[\w.-]*?(?=\.so|$)  # libc-2.31.so, libgfortran-040039e1.so
      | (?<=python)\d[\d.]*?[dmt]*(?=\.so|$)    # libpython3.11.so, python3.11
      | (?:(?<=^ruby)|(?<=^php)|(?<=^php-fpm))\d\.\d+$
      | \d{10,}(?=\.so)                         # the JVM's libraries are unpacked under a random number
    """,
    re.VERBOSE,
)


def normal_file(file: str, roots: Sequence[str]) -> str:
    if not file:
        return file
    file = _LINE.sub("", file.removesuffix(" (deleted)")) if file[-1] in "0123456789)" else file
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
    if "/" in file and (package := _PACKAGE.match(file)):
        file = file[package.end() :]
    return _BUNDLE_HASH.sub("", file) if file.endswith("js") else file


def is_library(file: str) -> bool:
    """Whether it is a file of machine code: a shared object or a program."""
    return bool((".so" in file and _SHARED_OBJECT.search(file)) or _PROGRAM.fullmatch(file))


def library_name(path: str) -> str:
    """The file's name without its versions."""
    name = path.rpartition("/")[2].encode(errors="replace").decode()
    return _LIBRARY_VERSION.sub("", name) or name
