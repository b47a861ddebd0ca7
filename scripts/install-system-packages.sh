#!/bin/sh
# Installs the system packages that perfsift's demo and tests need, where they are missing.
set -eu
python=${1:-python3}
required=""
optional=""

if ! command -v "$python" >/dev/null; then
    required="python3 python3-venv"
elif ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "perfsift needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12" >&2
    exit 1
elif ! "$python" -c 'import ensurepip' 2>/dev/null; then
    required=$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')
fi
command -v git >/dev/null || required="$required git"

# Without these, perfsift samples with py-spy and the tests of the eBPF sampler are skipped.
ls -d /usr/lib/python3*/*-packages/bcc >/dev/null 2>&1 || optional="$optional python3-bpfcc"
if ! ls /usr/lib*/libbpf.so.[01] /usr/lib/*/libbpf.so.[01] 2>/dev/null | grep -q .; then
    # Asking apt would not do: its lists may still be empty, and one unknown name fails the whole install.
    if grep -qsE '^(VERSION|UBUNTU)_CODENAME=jammy$' /etc/os-release; then libbpf=libbpf0; else libbpf=libbpf1; fi
    optional="$optional $libbpf"
fi
[ -e /usr/include/linux/types.h ] || optional="$optional linux-libc-dev"
{ command -v cc >/dev/null && [ -e /usr/include/stdio.h ]; } || optional="$optional gcc libc6-dev"

[ -n "$required$optional" ] || exit 0

. "$(dirname "$0")/apt.sh"

# shellcheck disable=SC2086  # the lists are meant to split into words
install $required $optional && exit 0

echo "Could not install these Debian packages:" $required $optional >&2
echo "Install them, or your distribution's equivalents, as root." >&2
[ -z "$required" ] || exit 1
echo "Going on without them: sampling falls back to py-spy." >&2
