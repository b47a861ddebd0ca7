#!/bin/sh
# Installs QEMU, and unpacks the guests that tests/kernels boots into .tools. It needs Debian 12's package sources.
# usage: install-kernels.sh PYTHON [long]
set -eu
python=$1
. "$(dirname "$0")/apt.sh"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# apt_for ARCHITECTURE ARGUMENT...: apt-get with a state of its own, so that this machine's packages stay as they are.
apt_for() {
    state=$scratch/$1
    architecture=$1
    shift
    if [ ! -e "$state" ]; then
        mkdir -p "$state/lists/partial" "$state/archives/partial"
        touch "$state/status"
        apt_for "$architecture" update
    fi
    apt-get -qq -o APT::Architecture="$architecture" -o APT::Architectures="$architecture" \
        -o Dir::State="$state" -o Dir::State::status="$state/status" -o Dir::Cache="$state" \
        -o APT::Sandbox::User="$(id -un)" -o Debug::NoLocking=1 "$@"
}

# unpack ARCHITECTURE FOLDER PACKAGE...: these packages alone. None of their scripts is run.
unpack() {
    architecture=$1 tree=$2
    shift 2
    mkdir -p "$scratch/packages" "$tree"
    (cd "$scratch/packages" && apt_for "$architecture" download "$@")
    for package in "$scratch"/packages/*.deb; do dpkg-deb --extract "$package" "$tree"; done
    rm -r "$scratch/packages"
}

# needed ARCHITECTURE PACKAGE...: their names, and those of all that they depend on.
needed() {
    architecture=$1
    shift
    apt_for "$architecture" install --simulate --no-install-recommends "$@" | awk '$1 == "Inst" { print $2 }'
}

# kernel ARCHITECTURE METAPACKAGE FOLDER: the image, a shell, and the modules for 9p in the order of their loading.
kernel() {
    image=$(needed "$1" "$2" | grep '^linux-image-[0-9.]*[-+][0-9a-z.+]*-.*' | grep -vx "$2")
    unpack "$1" "$scratch/kernel" "$image" busybox-static
    release=${image#linux-image-}
    [ -e "$scratch/kernel/lib/modules" ] || ln -s ../usr/lib/modules "$scratch/kernel/lib/modules"
    depmod --basedir "$scratch/kernel" "$release"
    mkdir -p "$3/initramfs/modules"
    cp "$scratch/kernel/boot/vmlinuz-$release" "$3/vmlinuz"
    cp "$scratch/kernel/bin/busybox" "$3/initramfs"
    modprobe --dirname "$scratch/kernel" --set-version "$release" --show-depends --all virtio_pci 9pnet_virtio 9p |
        awk '$1 == "insmod" && !seen[$2]++ { print 10 + ++count, $2 }' |
        while read -r number module; do xz -dcf "$module" >"$3/initramfs/modules/$number.ko"; done
    rm -r "$scratch/kernel"
}

# shellcheck disable=SC2046  # the list is meant to split into words
arm64_root() {
    unpack arm64 "$1" $(needed arm64 python3 libbpf1 python3-bpfcc linux-libc-dev dash coreutils)
    rm -rf "$1/usr/share/doc" "$1/usr/share/locale"
    mkdir -p "$1/dev" "$1/mnt" "$1/proc" "$1/run" "$1/sys" "$1/tmp"
}

# What the agent needs to sample with eBPF, for Debian 12's Python.
arm64_wheels() {
    "$python" -m pip install --quiet --disable-pip-version-check --no-compile --only-binary :all: --python-version 3.11 \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 --target "$1" \
        multi-demangle numpy prometheus-client pydantic pyelftools pyyaml
}

# into FOLDER COMMAND...: runs the command once, with the folder as its last argument.
into() {
    folder=$PWD/.tools/$1
    shift
    [ ! -e "$folder/.installed" ] || return 0
    echo "Installing .tools/${folder##*/}"
    rm -rf "$folder"
    mkdir -p "$folder"
    "$@" "$folder"
    touch "$folder/.installed"
}

PATH=$PATH:/usr/sbin:/sbin
for pair in qemu-system-x86_64:qemu-system-x86 depmod:kmod xz:xz-utils cpio:cpio ${2:+qemu-system-aarch64:qemu-system-arm}; do
    command -v "${pair%:*}" >/dev/null || install "${pair#*:}"
done
into linux-6.1-amd64 kernel amd64 linux-image-amd64
[ -n "${2:-}" ] || exit 0
into linux-6.12-amd64 kernel amd64 linux-image-6.12-amd64
into linux-6.1-arm64 kernel arm64 linux-image-arm64
into root-arm64 arm64_root
into wheels-arm64 arm64_wheels
