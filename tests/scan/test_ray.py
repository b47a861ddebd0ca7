import json
import os
import subprocess
import sys

from perfsift.core.units import HOUR, format_time
from perfsift.state import State
from tests.wheels import needs_ray

# Loaded by every Python process of the scan. It notes, and refuses, any address that is not this machine's.
GUARD = """\
import os, sys

def guard(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.getaddrinfo"):
        address = arguments[0] if event == "socket.getaddrinfo" else arguments[1]
        host = address[0] if isinstance(address, tuple) else address
        if host not in (None, "", "localhost", "127.0.0.1", "::1") and not str(host).startswith("/"):
            note(f"outside {host}")
            raise OSError("refused by the test")
    elif event == "import" and arguments[0] == "perfsift.detect.calltree.attribution":
        note("works " + os.path.basename(sys.orig_argv[1]))

def note(line):
    with open(os.environ["GUARD_LOG"], "a") as log:
        print(line, file=log)

sys.addaudithook(guard)
"""


@needs_ray
def test_ray_gives_the_answer_of_one_process_and_contacts_no_other_host(trial, tmp_path):
    fleet = trial("own_code", "renamed")
    [event] = [event for event in fleet.planted if event.size]
    in_one_process = fleet.scan(event.start + 8 * HOUR)
    rejected = [
        (one.candidate.subroutine, one.candidate.verdicts) for one in State(fleet.store).scans.rejections("travel")
    ]
    for path in fleet.store.root.glob("state*"):
        path.unlink()

    (tmp_path / "sitecustomize.py").write_text(GUARD)
    with (fleet.folder / "pipeline.yaml").open("a") as settings:
        settings.write("executor: ray\n")
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "GUARD_LOG": str(tmp_path / "log")}

    def perfsift(*words):
        return subprocess.check_output([sys.executable, "-m", "perfsift", *words], cwd=fleet.folder, env=environment)

    perfsift("scan", "--as-of", format_time(event.start + 8 * HOUR))
    assert json.loads(perfsift("report", "--all", "--format", "json")) == in_one_process
    assert [
        (one.candidate.subroutine, one.candidate.verdicts) for one in State(fleet.store).scans.rejections("travel")
    ] == rejected
    assert len(in_one_process["regressions"]) == 1
    log = (tmp_path / "log").read_text().splitlines()
    assert "works default_worker.py" in log
    assert [line for line in log if line.startswith("outside")] == []
