#!/bin/sh
# Installs the real servers, interpreters, browser and peers that the tests use. Most go into .tools.
# Where one cannot be had, this says so, and its tests are skipped.
set -u
python=$1
. "$(dirname "$0")/apt.sh"

missing() {
    echo "Could not install $1; the tests that need it will be skipped." >&2
}

# into FOLDER COMMAND...: runs the command once, with the folder as its last argument.
into() {
    folder=.tools/$1
    shift
    [ ! -e "$folder/.installed" ] || return 0
    echo "Installing $folder"
    rm -rf "$folder"
    mkdir -p .tools
    if "$@" "$PWD/$folder"; then touch "$folder/.installed"; else rm -rf "$folder" && missing "$folder"; fi
}

# shellcheck disable=SC2086  # the list is meant to split into words
from_conda_forge() {
    command -v micromamba >/dev/null || { echo "It takes micromamba, which is not on PATH." >&2 && return 1; }
    micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$2" $1 >/dev/null
}

# A peer has an environment of its own, since its pins clash with ours.
from_pypi() {
    "$python" -m venv "$2" && "$2/bin/pip" install --quiet --disable-pip-version-check --no-compile "$1"
}

command -v c++ >/dev/null || install g++ || missing "a C++ compiler"
command -v chromium >/dev/null || install chromium || missing Chromium
into servers from_conda_forge "postgresql prometheus seaweedfs go-nocgo"
into python-3.14 from_conda_forge "python=3.14.*=*_cp314"
into python-3.14t from_conda_forge "python=3.14.*=*_cp314t"
into python-3.13t from_conda_forge "python=3.13.*=*_cp313t"
into otava from_pypi "apache-otava==0.8.0"
into pyroscope-0.8 from_pypi "pyroscope-io==0.8.16"
into pyroscope-1 from_pypi "pyroscope-io>=1,<2"
