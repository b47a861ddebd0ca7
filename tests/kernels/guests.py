"""Boots one of Debian's kernels under QEMU, in software and with no network, to run one command as root."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
TOOLS = ROOT / ".tools"
TIMEOUT = 1800  # seconds; only a guest that hangs should reach it, however busy this machine is

_MACHINES = {
    "amd64": (["qemu-system-x86_64", "-cpu", "Westmere"], "ttyS0"),
    # The architecture's own cipher for pointer authentication is many times slower to emulate.
    "arm64": (["qemu-system-aarch64", "-machine", "virt", "-cpu", "max,pauth-impdef=on"], "ttyAMA0"),
}
# It hides none of the root's folders but /dev, /proc and /sys, since the project and its Python may lie anywhere.
_INIT = """\
#!/busybox sh
set -e
/busybox mkdir -p /bin /guest
/busybox --install -s /bin
for module in /modules/*; do insmod "$module"; done
folder=/guest{folder}
mount -t 9p -o ro,trans=virtio,cache=loose,msize=262144 root /guest
mount -t 9p -o trans=virtio,cache=loose,msize=262144 folder "$folder"
mount -t tmpfs tmpfs "$folder/tmp"
for pair in devtmpfs:dev proc:proc sysfs:sys; do mount -t "${{pair%:*}}" none "/guest/${{pair#*:}}"; done
cp /busybox "$folder/tmp"
# Not chroot, which would leave the files of /proc/PID/maps with other names.
exec switch_root /guest {folder}/tmp/busybox sh -c {script}
"""
_SCRIPT = """\
cd {folder}
export PATH=/usr/bin:/bin HOME="$PWD/tmp" TMPDIR="$PWD/tmp" LANG=C.UTF-8
{command} >log 2>&1
echo $? >status
tmp/busybox sync
tmp/busybox poweroff -f
"""


class Guest(NamedTuple):
    """On amd64 it sees this machine's files, and on arm64 Debian's for that processor. It can write to one folder."""

    linux: str
    architecture: str = "amd64"

    @property
    def python(self):
        return sys.executable if self.architecture == "amd64" else "/usr/bin/python3"

    def run(self, folder, *command):
        """Runs the command in the folder, and fails with its output unless it succeeds."""
        kernel = installed(f"linux-{self.linux}-{self.architecture}")
        root, inside = (Path("/"), folder) if self.architecture == "amd64" else (installed("root-arm64"), Path("/mnt"))
        emulator, console = _MACHINES[self.architecture]
        (folder / "tmp").mkdir()
        quoted = shlex.quote(str(inside))
        script = _SCRIPT.format(folder=quoted, command=shlex.join(map(str, command)))
        initramfs = _initramfs(kernel, _INIT.format(folder=quoted, script=shlex.quote(script)), folder)
        options = [
            *("-accel", "tcg", "-smp", "2", "-m", "2G", "-nodefaults", "-nic", "none", "-display", "none"),
            *("-kernel", kernel / "vmlinuz", "-initrd", initramfs, "-serial", "file:console", "-no-reboot"),
            # Without `no_timer_check`, Linux takes a busy host for a broken timer, and panics.
            *("-append", f"console={console} quiet panic=-1 no_timer_check"),
            *("-virtfs", _share(root, "root") + ",readonly=on", "-virtfs", _share(folder, "folder")),
        ]
        subprocess.run([*emulator, *options], cwd=folder, stdin=subprocess.DEVNULL, check=True, timeout=TIMEOUT)
        assert _text(folder / "status") == "0\n", f"{_text(folder / 'log')}\n{_text(folder / 'console')}"


def installed(name):
    assert (TOOLS / name / ".installed").exists(), f".tools/{name} is missing; see `make tools` and `make long-tools`"
    return (TOOLS / name).resolve()


def _initramfs(kernel, init, folder):
    tree = shutil.copytree(kernel / "initramfs", folder / "initramfs")
    (tree / "init").write_text(init)
    (tree / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(tree)) for path in sorted(tree.rglob("*")))
    archive = subprocess.check_output(["cpio", "--quiet", "--create", "--format=newc"], input=names.encode(), cwd=tree)
    (path := folder / "initramfs.cpio").write_bytes(archive)
    return path


def _share(path, tag):
    return f"local,path={str(path).replace(',', ',,')},mount_tag={tag},security_model=none,multidevs=remap"


def _text(path):
    return path.read_text(errors="replace")[-4000:] if path.exists() else ""
