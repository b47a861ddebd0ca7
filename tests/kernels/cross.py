"""Builds C for ARM64 on any machine, with the compiler that builds the BPF program."""

import subprocess
import sys


def cross_compile(source, path, *flags):
    """With signed return addresses, as Debian 13, Ubuntu 24.04 and Fedora build their packages."""
    (file := path.with_suffix(".c")).write_text(source)
    target = [
        "-target",
        "aarch64-linux-gnu",
        "-O2",
        "-g",
        "-mbranch-protection=standard",
        "-fasynchronous-unwind-tables",
    ]
    subprocess.run([sys.executable, "-m", "ziglang", "cc", *target, *flags, file, "-o", path], check=True)
    return path
