import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from functools import partial

import pytest

from perfsift.core.errors import MachineError
from perfsift.ebpf import abi, kernel
from perfsift.ebpf.bcc_loader import BccLoader
from perfsift.ebpf.btf import KERNEL_BTF, KernelTypes
from perfsift.ebpf.libbpf_loader import LibbpfLoader
from perfsift.ebpf.loader import SOURCE
from perfsift.ebpf.losses import Loss
from perfsift.ebpf.probe import Probe
from perfsift.profiler import recorder
from perfsift.profiler.bpf_sampler import BpfSampler
from perfsift.profiler.layouts import RECIPES
from tests.needs import need_bpf

PERIOD_NS = 10**9 // 499


@pytest.fixture(params=[LibbpfLoader, BccLoader], ids=["libbpf", "bcc"])
def loader(request):
    need_bpf()
    return request.param


@pytest.fixture
def rejected(tmp_path, loader, monkeypatch):
    """A loader whose program the verifier rejects, as an older kernel's would."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    unchecked = tmp_path / "sampler.c"
    unchecked.write_text(SOURCE.read_text().replace("if (!process)", "if (0)"))
    return loader(unchecked)


def test_a_reader_that_falls_behind_learns_how_much_was_lost(loader):
    source = "import time\ndef down(n):\n while not n and time.process_time() < 3: pass\n if n: max([n - 1], key=down)"
    probe = Probe(loader(), PERIOD_NS)
    try:
        probe.put_recipes(RECIPES)
        start = time.monotonic_ns()
        with probe.watching_launches():
            process = subprocess.Popen([sys.executable, "-c", f"{source}\ndown(200)"])
        process.wait()
        events = list(probe.events())
        lost = probe.losses()[Loss.BUFFER_FULL]
    finally:
        probe.close()
    samples = [event for event in events if isinstance(event, abi.Sample)]
    assert [(event.pid, event.parent) for event in events if isinstance(event, abi.Fork)] == [
        (process.pid, os.getpid())
    ]
    assert all(sample.pid == process.pid and sample.time_ns > start for sample in samples)
    assert lost > 0
    assert len(samples) + lost == pytest.approx(3 * 499, rel=0.2)


def test_a_program_that_the_verifier_rejects_gives_one_message_and_the_whole_log(rejected, capfd, tmp_path):
    with pytest.raises(MachineError, match="invalid mem access") as refusal:
        Probe(rejected, PERIOD_NS)
    assert platform.release() in refusal.value.cause
    assert "py-spy" in refusal.value.remedy
    assert "\n" not in str(refusal.value)
    assert capfd.readouterr().err == ""
    [kept] = tmp_path.glob("*.log")
    assert f"a bug in perfsift. Please report it with the log in {kept}." in refusal.value.remedy
    assert kept.stat().st_mode & 0o777 == 0o600
    assert re.search(r"(?ms)^0: .*invalid mem access.*^processed \d+ insns", kept.read_text())


def test_auto_goes_on_to_the_next_sampler_and_warns(rejected, monkeypatch, caplog, tmp_path):
    samplers = {rejected.name: partial(BpfSampler, rejected), "py-spy": recorder.SAMPLERS["py-spy"]}
    assert list(recorder.SAMPLERS) == ["libbpf", "bcc", "py-spy"]
    monkeypatch.setattr(recorder, "SAMPLERS", samplers)
    with recorder.Recorder() as chosen:
        assert chosen.sampler == "py-spy"
        assert f"could not load the sampler into Linux {platform.release()}" in chosen.note
    [warning], [kept] = [one.message for one in caplog.records if one.levelname == "WARNING"], tmp_path.glob("*.log")
    assert warning.startswith("falling back to py-spy")
    assert str(kept) in warning


def test_kernel_offsets_are_those_of_its_fixed_structs(tmp_path):
    types = KernelTypes()
    assert types.offset("pt_regs.ip") == 16 * 8
    assert types.offset("perf_event_attr.sample_period") == 16  # in an anonymous union
    with pytest.raises(MachineError, match=r"has no task_struct\.nothing"):
        types.offset("task_struct.nothing")
    with pytest.raises(MachineError, match="CONFIG_DEBUG_INFO_BTF"):
        KernelTypes(tmp_path / KERNEL_BTF.name)


@pytest.mark.parametrize(("level", "is_named"), [(2, False), (3, True), (4, True)])
def test_the_remedy_names_a_distributions_stricter_setting(tmp_path, monkeypatch, level, is_named):
    (tmp_path / "level").write_text(f"{level}\n")
    monkeypatch.setattr(kernel, "PARANOIA", tmp_path / "level")
    assert ("perf_event_paranoid" in kernel.privilege_remedy()) == is_named
