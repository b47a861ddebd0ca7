#!/bin/sh
# Installs the real servers, interpreters, compilers, browser and peers that the tests use. Most go into .tools.
# usage: install-test-tools.sh PYTHON [long]
# It tries them all, and then fails if one could not be had.
set -u
python=$1
scripts=$(dirname "$0")
. "$scripts/apt.sh"
status=0

# failed WHAT REMEDY
failed() {
    echo "Could not install $1, which the tests need. $2" >&2
    status=1
    return 1
}

# into FOLDER INSTALLER PACKAGE...: installs the packages there, once.
into() {
    folder=.tools/$1 installer=$2
    shift 2
    [ ! -e "$folder/.installed" ] || return 0
    echo "Installing $folder"
    rm -rf "$folder"
    mkdir -p .tools
    "$installer" "$PWD/$folder" "$@" && touch "$folder/.installed" && return 0
    rm -rf "$folder"
    failed "$folder" "Put right what is said above, and run \`make tools\` again."
}

from_conda_forge() {
    if command -v micromamba >/dev/null; then
        micromamba create --quiet --yes --override-channels --channel conda-forge --prefix "$@" >/dev/null
    else
        (into rattler from_pypi "py-rattler>=0.28,<1") && .tools/rattler/bin/python "$scripts/conda_forge.py" "$@"
    fi
}

# A peer has an environment of its own, since its pins clash with ours.
from_pypi() {
    "$python" -m venv "$1" && "$1/bin/pip" install --quiet --disable-pip-version-check --no-compile "$2"
}

# program NAME PACKAGE: notes Debian's package if the program is missing.
packages=""
program() {
    PATH=$PATH:/usr/sbin:/sbin command -v "$1" >/dev/null || packages="$packages $2"
}

program cc gcc
program g++ g++
program objcopy binutils
program rustc rustc
program chromium chromium
program curl curl
program jq jq
program openssl openssl
program setpriv util-linux
program systemd-analyze systemd
# The layouts of each interpreter are checked against its headers, which Debian keeps in a package of their own.
for interpreter in "$python" /usr/bin/python3; do
    [ ! -x "$interpreter" ] || packages=$packages$("$interpreter" -c 'if True:
        import os, sys, sysconfig
        if not os.path.exists(sysconfig.get_config_var("INCLUDEPY") + "/Python.h"):
            print(" libpython%d.%d-dev" % sys.version_info[:2])')
done
# shellcheck disable=SC2086  # the list is meant to split into words
[ -z "$packages" ] || install $packages ||
    failed "Debian's$packages" "Install them, or your distribution's equivalents, as root."

into servers from_conda_forge postgresql prometheus seaweedfs go-nocgo

# 3.8 stands for the versions that the sampler cannot read. One that pyenv has is used as it is.
for version in 3.8 3.9 3.10 3.11 3.12 3.13 3.13t 3.14 3.14t 3.15; do
    case $version in
    3.[89] | 3.1[012]) build="*_cpython" ;;
    *) build="*_cp3${version#3.}" ;;
    esac
    ls "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version".*[0-9]/bin/python3 >/dev/null 2>&1 ||
        into "python-$version" from_conda_forge "python ${version%t}.* $build"
done

into otava from_pypi "apache-otava==0.8.0"
into pyroscope-0.8 from_pypi "pyroscope-io==0.8.16"
into pyroscope-1 from_pypi "pyroscope-io>=1,<2"

[ "${2:-}" = long ] || exit $status

# Unpacked and not installed, as Debian would start it as a service.
unpacked_from_debian() {
    mkdir "$1" && (cd "$1" && apt-get download -qq "$2" && dpkg -x ./*.deb . && rm ./*.deb)
}

from_npm() {
    npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$@"
}

packages=""
program jfr default-jdk-headless
program node nodejs
program npm npm
# shellcheck disable=SC2086
[ -z "$packages" ] || install $packages || failed "Debian's$packages" "Install a JDK from 17 on, Node and npm."
into alertmanager unpacked_from_debian prometheus-alertmanager
# Debian's build reads its templates from this folder alone, and does not start without them.
templates=/usr/share/prometheus/alertmanager
[ -e $templates/default.tmpl ] || { as_root mkdir -p $templates && as_root cp .tools/alertmanager$templates/*.tmpl $templates; } ||
    failed "Alertmanager's templates" "Copy them from .tools/alertmanager$templates to $templates, as root."
into pyroscope-node from_npm "@pyroscope/nodejs@0.6"
into deployments from_conda_forge docker-compose etcd kubernetes-client kubernetes-helm kubernetes-server
exit $status
