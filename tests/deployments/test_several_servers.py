"""Real servers that share a real PostgreSQL and a real SeaweedFS."""

import json
import os
import random
import signal
import socket
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count
from urllib.parse import urlsplit

import httpx
import pytest
import yaml

from perfsift.config import Config
from perfsift.config.file import load_config
from perfsift.core.batches import write_batch
from perfsift.core.model import Profile
from perfsift.core.runs import ScanRun
from perfsift.operations.verifying import verify
from perfsift.profiler import procfs
from perfsift.state import State
from perfsift.store.checking import Fault
from perfsift.store.inbox import inboxes, take_in
from tests.daemons import LISTENING, Command, eventually, mock_api, mock_server, start
from tests.notify.test_standing import GUILTY, Forge, blaming
from tests.scanned_shop import SLOWER, samples
from tests.state.test_state import REGRESSION
from tests.store.test_s3 import endpoint

__all__ = ["endpoint", "start"]
pytestmark = pytest.mark.long

FAULTS, LEASE = 100, 3
T = 1_700_000_400
# Minutes of a server's life, in seconds.
HURRIED = """
import sys
from perfsift.cli import main
from perfsift.server.jobs import runner
runner.TAKE_IN_EVERY, runner.FIRST_COMPACTION_AFTER, runner.COMPACT_EVERY = 8, 4, 20
runner.TAKE_IN_NICENESS = runner.NICENESS = 0
sys.exit(main(["serve", "--port", "0"]))
"""


class Link:
    """A TCP proxy. While it is down, requests still arrive but no replies, and then every connection is broken."""

    def __init__(self, port, on_upload=lambda: None):
        self._target, self._on_upload, self._sockets, self._is_down = port, on_upload, set(), False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._target))
                self._sockets.update(ends)
                for pair, is_reply in ((ends, False), (ends[::-1], True)):
                    pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=[*pair, is_reply], daemon=True).start()

    def _pass_on(self, source, target, is_reply):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if data.startswith(b"PUT "):
                    self._on_upload()
                if not (is_reply and self._is_down):
                    target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
        self._sockets.discard(source)
        source.close()

    def lose(self, seconds):
        self._is_down = True
        time.sleep(seconds)
        for end in list(self._sockets):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self._is_down = False

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class Machine:
    """A server with its child processes, its own disk and its own connections."""

    def __init__(self, folder, config):
        self.folder, self.uploaded, self.url, self._lives = folder, threading.Event(), "", count()
        database, s3 = urlsplit(config.state).port, urlsplit(config.s3.endpoint).port
        self.links = Link(database), Link(s3, self.uploaded.set)
        settings = {
            "store": config.store,
            "state": config.state.replace(f":{database}/", f":{self.links[0].port}/") + "?sslmode=disable",
            "s3": {"endpoint": f"http://127.0.0.1:{self.links[1].port}"},
            "lease": f"{LEASE}s",
            "services": {"shop": {"scans": []}},
        }
        folder.mkdir()
        (folder / "pipeline.yaml").write_text(json.dumps(settings))

    def boot(self):
        log = self.folder / f"{next(self._lives)}.log"
        self.server = Command([sys.executable, "-c", HURRIED], self.folder, log, {})
        eventually(lambda: LISTENING.search(self.server.log) or self.server.poll() is not None)
        assert self.server.poll() is None, self.server.log
        self.url = LISTENING.search(self.server.log)[1]

    def signal(self, number):
        for pid in procfs.family([self.server.pid]):
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def switch_off(self):
        self.signal(signal.SIGKILL)
        self.server.wait()

    def suffer(self, fault, seconds):
        if fault == "kill":
            self.switch_off()
            self.boot()
        elif fault == "suspend":
            self.signal(signal.SIGSTOP)
            time.sleep(seconds)
            self.signal(signal.SIGCONT)
        else:
            self.links[fault == "lose the bucket"].lose(seconds)


class Clients:
    """They send to any server. Pushes and deploys are sent again until one answers, as they count once."""

    def __init__(self, machines):
        self.machines, self.done, self.acknowledged = machines, threading.Event(), {}

    def keep_sending(self, kind, pause):
        self.acknowledged[kind] = []
        with httpx.Client(timeout=2, trust_env=False) as client:
            for number in count():
                if self.done.wait(pause):
                    return
                while not (is_taken := self._send(client, kind, number)) and kind != "triage":
                    time.sleep(0.05)
                self.acknowledged[kind] += [number] * is_taken

    def _send(self, client, kind, number):
        if kind == "deploy":
            path, body = "changes?service=shop", json.dumps({"kind": kind, "revision": str(number), "time": T + number})
        elif kind == "triage":
            mark = ("acknowledged", "fixed")[number % 2]
            path, body = f"regressions/{REGRESSION.id}/triage", json.dumps({"mark": mark, "note": str(number)})
        else:
            profile = Profile.from_counts({(T + number, ("main", f"f{number}")): 1}, origin=str(number), type=kind)
            path, body = "push", write_batch([("shop", profile)])
        url = f"{random.choice(self.machines).url}/api/v1/{path}"
        try:
            reply = client.post(url, content=body, headers={"Content-Type": "application/json"})
        except httpx.TransportError:
            return False
        assert reply.status_code in (200, 503), reply.text
        return reply.status_code == 200


def strike(machines, pool, dice):
    """Each fault waits a moment for an upload, so that many meet a commit. Returns how many did."""
    suffering, during_uploads = dict.fromkeys(machines, pool.submit(int)), 0
    for _ in range(FAULTS):
        time.sleep(dice.uniform(0, 1))
        well = eventually(lambda: [machine for machine in machines if suffering[machine].done()])
        for machine in well:
            suffering[machine].result()
            machine.uploaded.clear()
        deadline = time.monotonic() + 2
        while not (busy := [machine for machine in well if machine.uploaded.is_set()]) and time.monotonic() < deadline:
            time.sleep(0.005)
        victim, fault = (
            dice.choice(busy or well),
            dice.choice(["kill", "suspend", "lose the database", "lose the bucket"]),
        )
        suffering[victim] = pool.submit(victim.suffer, fault, dice.uniform(0.2, 2 * LEASE))
        during_uploads += bool(busy)
    for fault in suffering.values():
        fault.result()
    return during_uploads


def test_three_servers_keep_all_that_they_acknowledge_once_through_a_hundred_faults(endpoint, database, tmp_path):
    config = Config(store="s3://profiles/faults", state=database, s3={"endpoint": endpoint, "state": tmp_path / "own"})
    store = (state := State.of(config)).store
    state.save_scan(ScanRun("shop", "steps", 900), changed=[REGRESSION])
    clients = Clients(machines := [Machine(tmp_path / name, config) for name in "abc"])
    with ExitStack() as stack:
        for machine in machines:
            for link in machine.links:
                stack.callback(link.close)
            machine.boot()
            stack.callback(machine.switch_off)
        pool = stack.enter_context(ThreadPoolExecutor(8))
        stack.callback(clients.done.set)
        pauses = {"cpu": 0.05, "wait": 0.3, "deploy": 0.3, "triage": 0.3}
        sending = [pool.submit(clients.keep_sending, *pair) for pair in pauses.items()]
        during_uploads = strike(machines, pool, random.Random(int(os.environ.get("SEED", 1))))
        clients.done.set()
        for sender in sending:
            sender.result()
    acknowledged, by_servers = clients.acknowledged, store.profile("shop").samples
    logs = "".join(log.read_text() for log in tmp_path.glob("*/*.log"))
    print({kind: len(numbers) for kind, numbers in acknowledged.items()}, f"{by_servers} stored by the servers")
    print(f"{during_uploads} faults met an upload; the logs tell of {logs.count('lost the lock')} lost locks")

    for step in (lambda: take_in(config), lambda: store.compact("shop")):
        step()
        for type in ("cpu", "wait"):
            assert store.merged("shop", type=type) == {("main", f"f{number}"): 1 for number in acknowledged[type]}
    assert [int(deploy.revision) for deploy in state.deploys.of("shop")[0]] == acknowledged["deploy"]
    actions = state.triage.read()[REGRESSION.id].actions
    notes = Counter(int(action.note) for action in actions)
    assert (set(notes.values()), set(acknowledged["triage"]) - notes.keys()) == ({1}, set())
    assert (inboxes(store)[0].waiting(), [found for found in verify(store) if isinstance(found, Fault)]) == ([], [])
    assert min(by_servers, during_uploads, *map(len, acknowledged.values())) > 0
    assert "Traceback" not in logs


def test_of_two_servers_one_scans_and_one_tells(endpoint, database, tmp_path, start):
    now, messages = int(time.time()) // 7200 * 7200, []
    profile = samples(SLOWER - 40 * 3600, SLOWER + 8 * 3600)
    shifted = {
        (time - SLOWER + now - 8 * 3600, profile.stacks[stack]): int(amount)
        for time, stack, amount in zip(profile.times.tolist(), profile.stack_index, profile.counts, strict=True)
    }
    scans = [{"name": "steps", "every": "2h", "history": "1d", "analysis": "4h", "extended": "6h"}]
    settings = {"store": "s3://profiles/once", "state": database, "services": {"shop": {"scans": scans}}}
    settings |= {
        "s3": {"endpoint": endpoint, "state": str(tmp_path / "own")},
        "notify": {"webhook": [{"url_env": "HOOK"}]},
    }
    (tmp_path / "pipeline.yaml").write_text(json.dumps(settings))
    state = State.of(Config.model_validate(settings))
    state.store.write("shop", [Profile.from_counts(shifted)], 600)

    with mock_server(lambda body: messages.append(body) or (200, "{}")) as url:
        with state.store.locked("shop", "turn"):  # so that both find it due
            servers = [start("serve", "--port", 0, env={"HOOK": url}) for _ in range(2)]
        eventually(lambda: messages and all(has_done(server, "scan", "notify") for server in servers), 300)
    scanned = Counter(line.partition("scanned ")[2] for server in servers for line in server.log.splitlines())
    assert ({times for run, times in scanned.items() if run}, len(messages)) == ({1}, 1)


def has_done(server, *names):
    chores = {chore["name"]: chore for chore in server.http.get("/api/v1/schedule").json()["chores"]}
    return set(names) <= chores.keys() and not any(chore["running"] for chore in chores.values())


def test_of_two_servers_one_checks_a_release_and_both_give_its_verdict(released, endpoint, database, tmp_path, start):
    settings, messages = yaml.safe_load((path := tmp_path / "pipeline.yaml").read_text()), []
    settings |= {"store": "s3://profiles/checks", "state": database, "s3": {"endpoint": endpoint}}
    settings["notify"], settings["services"]["shop"]["scans"] = {"webhook": [{"url_env": "HOOK"}]}, []
    path.write_text(json.dumps(settings))
    released.config = load_config(path)
    for revision in (released.harmless, released.slower):
        released.run(6, revision)
    # Both servers find the check due, as neither sees the other's lock in time.
    racing = "from perfsift.store import Store; Store.is_locked = lambda *_: False"
    through = [sys.executable, "-c", f"{racing}; import sys, perfsift.cli as cli; sys.exit(cli.main(sys.argv[4:]))"]

    def is_checking(server):
        chores = server.http.get("/api/v1/schedule").json()["chores"]
        return any(chore["name"] == "check" and chore["running"] for chore in chores)

    with mock_server(lambda body: messages.append(body) or (200, "{}")) as url:
        with released.state.store.locked("shop", "checking"):
            servers = [start("serve", "--port", 0, env={"HOOK": url}, through=through) for _ in range(2)]
            eventually(lambda: all(map(is_checking, servers)))
        eventually(lambda: messages and all(has_done(server, "check", "notify") for server in servers))
    asked = {"service": "shop", "revision": released.slower}
    assert [server.http.get("/api/v1/check", params=asked).json()["verdict"] for server in servers] == ["slower"] * 2
    verdicts = sum(server.log.count("is slower than") for server in servers)
    assert (verdicts, len(released.state.regressions.all()), len(messages)) == (1, 1, 1)


def test_two_servers_keep_one_comment_and_another_goes_on_with_it(endpoint, database, tmp_path, start):
    forge, token = Forge("github"), {"GITHUB_TOKEN": "very-secret"}
    with mock_api(forge) as url:
        settings = {"store": "s3://profiles/comments", "state": database, "notify": {"github": [{"api": url}]}}
        settings["s3"] = {"endpoint": endpoint, "state": str(tmp_path / "own")}
        settings["services"] = {"shop": {"scans": [], "commit_url": f"{url}/acme/shop/commit/{{commit}}"}}
        (tmp_path / "pipeline.yaml").write_text(json.dumps(settings))
        state, found = State.of(Config.model_validate(settings)), replace(blaming(GUILTY), settled=int(time.time()))

        def start_two():
            with state.store.locked(None, "notify"):  # so that both go for it at once
                servers = [start("serve", "--port", 0, env=token) for _ in range(2)]
            eventually(lambda: all(has_done(server, "notify") for server in servers))
            return servers

        state.regressions.save([found])
        servers = start_two()
        assert (list(forge.ours()), forge.writes) == ([7], 1)
        marked = servers[1].http.post(f"/api/v1/regressions/{found.id}/triage", json={"mark": "expected"})
        assert marked.status_code == 200
        for server in servers:
            server.stop()
        start_two()
    assert ("expected" in forge.ours()[7].lower(), len(forge.notes), forge.writes) == (True, 130, 2)
