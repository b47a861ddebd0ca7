"""Where the log goes. `test_probe.py` has the verifier refuse a real program."""

import os
import tempfile

import pytest

from perfsift.ebpf.refusals import KEPT_LOGS, RefusedError, refusal

LOG = b"0: (95) exit\nR0 !read_ok\nprocessed 1 insns (limit 1000000)\n"


@pytest.fixture(autouse=True)
def temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)


def test_under_systemd_the_log_outlives_the_unit(tmp_path, monkeypatch):
    (state := tmp_path / "state").mkdir()
    monkeypatch.setenv("STATE_DIRECTORY", f"{state}:{tmp_path}")
    error = refusal("libbpf", LOG, "Permission denied")
    [kept] = state.iterdir()
    assert error.cause.endswith("(R0 !read_ok)")
    assert str(kept) in error.remedy
    assert kept.read_bytes().endswith(LOG)


def test_endless_restarts_do_not_fill_the_disk(tmp_path):
    (other := tmp_path / "other.log").touch()
    os.utime(other, (0, 0))
    errors = [refusal("libbpf", LOG, "") for _ in range(KEPT_LOGS + 3)]
    kept = set(tmp_path.iterdir()) - {other}
    assert (len(kept), other.exists()) == (KEPT_LOGS, True)
    assert any(str(path) in errors[-1].remedy for path in kept)


def test_a_log_that_cannot_be_kept_does_not_hide_the_refusal(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    assert "(R0 !read_ok). This is a bug in perfsift" in str(refusal("libbpf", LOG, ""))


@pytest.mark.parametrize(("reason", "remedy"), [("Operation not permitted", "CAP_BPF"), ("Out of memory", "doctor")])
def test_a_failure_before_the_verifier_is_not_called_a_bug(tmp_path, reason, remedy):
    error = refusal("libbpf", b"libbpf: error: failed to load object\n", reason)
    assert (isinstance(error, RefusedError), remedy in error.remedy, list(tmp_path.iterdir())) == (False, True, [])
