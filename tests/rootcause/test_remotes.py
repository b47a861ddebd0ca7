"""perfsift's copy of a remote, with real git. Servers listen on loopback."""

import base64
import os
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from perfsift.config import Service
from perfsift.config.remotes import Remote
from perfsift.core.errors import ConfigError
from perfsift.profiler.doctor import _repository
from perfsift.queries.links import commit_url
from perfsift.rootcause import mirror
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.sources import open_repository

GUILTY = ["Sort the rows"]
SECRET = "s3cr3t-t0ken"


@pytest.fixture(autouse=True)
def no_settings_of_the_user(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def titles(tmp_path):
    def read(repo, fetch=True):
        repository, stale = open_repository(repo, tmp_path / "copies", fetch)
        with ChangeLog(repository, [], []) as log:
            return "".join(change.title for change in log.between(0, 2**40)), stale and stale.cause

    return read


def clone(checkout, *flags):
    checkout.git("config", "uploadpack.allowFilter", "true")
    checkout.git("clone", "-q", *flags, checkout.path.as_uri(), checkout.path.parent / "clone")
    return checkout.path.parent / "clone"


def state_of(folder):
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in folder.rglob("*")}


@pytest.mark.parametrize("flags", ["", "--bare", "--mirror", "--depth=1", "--bare --filter=blob:none", "--branch=v1"])
def test_commits_that_only_the_remote_has_are_found_and_the_clone_is_untouched(checkout, titles, flags):
    checkout.commit("a", 10)
    checkout.commit("b", 20)
    checkout.git("tag", "v1")
    path = clone(checkout, *flags.split())
    checkout.commit("c", 30)
    before = state_of(path)
    assert titles(path) == ("abc", None)
    assert state_of(path) == before


@pytest.mark.parametrize("flags", [(), ("--bare",)])
def test_fetched_commits_are_found_while_the_remote_is_gone(checkout, titles, flags):
    checkout.commit("a", 10)
    path = clone(checkout, *flags)
    checkout.commit("b", 20)
    checkout.git("-C", path, "fetch", "-q")
    checkout.path.rename(checkout.path.with_name("moved"))
    found, problem = titles(path)
    assert (found, "could not be fetched" in problem) == ("ab", True)


def test_a_force_push_is_followed_and_what_ran_before_stays_known(checkout, titles, tmp_path):
    checkout.commit("a", 10)
    path, gone = clone(checkout), checkout.commit("b", 20)
    assert titles(path) == ("ab", None)
    checkout.git("reset", "-q", "--hard", "HEAD^")
    checkout.commit("c", 30)
    assert titles(path) == ("ac", None)
    with closing(open_repository(path, tmp_path / "copies", False)[0]) as repository:
        assert repository.resolve([gone]) == {gone: gone}


@pytest.mark.parametrize("flags", [(), ("--bare",)])
def test_a_branch_that_the_remote_renamed_is_followed(checkout, titles, flags):
    checkout.commit("a", 10)
    path = clone(checkout, *flags)
    checkout.git("branch", "-m", "trunk")
    checkout.commit("b", 20)
    assert titles(path) == ("ab", None)


def test_a_clone_on_a_branch_that_was_left_behind_hides_no_cause(shop):
    shop.checkout.git("branch", "topic")
    shop.settings(clone(shop.checkout, "--branch=topic"))
    shop.slow_down()
    shop.ingest()
    assert shop.causes() == GUILTY


def test_a_clone_on_a_branch_that_lives_is_not_given_the_commits_of_another(shop):
    shop.slow_down()
    shop.checkout.git("switch", "-qc", "stable", shop.old)
    shop.commit("Later", shop.END, **{"later.py": "x = 1\n"})
    shop.checkout.git("switch", "-q", "main")
    shop.settings(clone(shop.checkout, "--branch=stable"))
    shop.ingest()
    assert "follows the branch 'stable'" in shop.scan()["no_cause"]


@pytest.mark.parametrize("ref", ["refs/pull/7/merge", "refs/merge-requests/7/head"])
def test_the_commits_of_requests_are_fetched_only_once_one_is_deployed(shop, ref):
    new, copies = shop.slow_down(), shop.folder / "store/repositories"
    shop.checkout.git("update-ref", ref, new)
    shop.checkout.git("reset", "-q", "--hard", shop.old)
    shop.settings(path := clone(shop.checkout), [(0, shop.old), (shop.STEP, new[:8])])
    shop.ingest()
    with closing(open_repository(path, copies, True, [shop.old, "main"])[0]) as repository:
        assert repository.resolve([new]) == {}
    assert shop.causes() == GUILTY


def test_a_revision_that_is_nowhere_does_not_fail_the_fetch(checkout, tmp_path):
    checkout.commit("a", 10)
    assert open_repository(Remote(checkout.path.as_uri()), tmp_path / "copies", True, ["abc1234"])[1] is None


def test_several_fetch_at_once_even_after_one_was_killed(checkout, titles, tmp_path):
    checkout.commit("a", 10)
    remote = Remote(checkout.path.as_uri())
    for title, expected in (("b", "ab"), ("c", "abc")):
        checkout.commit(title, 20)
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(titles, [remote] * 3)) == [(expected, None)] * 3
        [copy] = (tmp_path / "copies").glob("*.git")
        (copy / "refs/heads/main.lock").touch()


def test_a_store_that_cannot_be_written_leaves_the_clone_to_serve(checkout, titles, tmp_path):
    checkout.commit("a", 10)
    (tmp_path / "copies").touch()  # root could write to any folder
    found, problem = titles(clone(checkout))
    assert (found, "cannot be written" in problem) == ("a", True)


@pytest.mark.parametrize("form", ["git@shop.example:{}", "ssh://git@shop.example{}"])
def test_ssh_goes_through_the_users_command(checkout, titles, monkeypatch, form):
    checkout.commit("a", 10)
    monkeypatch.setenv("GIT_SSH_COMMAND", """sh -c 'eval "$2"' -""")  # runs here what ssh would run there
    monkeypatch.setenv("GIT_SSH_VARIANT", "simple")
    assert titles(Service(repo=form.format(checkout.path)).repo) == ("a", None)


def test_a_url_may_name_a_subfolder(checkout, titles):
    checkout.commit("a", 10, {"shop/a.py": "x = 1\n"})
    checkout.commit("b", 20)
    assert titles(Service(repo=f"{checkout.path.as_uri()}#subdirectory=shop").repo) == ("a", None)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a folder away")
@pytest.mark.parametrize("way", ["count", "parameters"])
def test_trust_may_come_through_the_environment(checkout, titles, monkeypatch, way):
    checkout.commit("a", 10)
    for folder in (checkout.path, checkout.path / ".git"):
        os.chown(folder, 12345, 12345)
    with pytest.raises(ConfigError, match="another user"):
        titles(checkout.path)
    ways = {"count": {"COUNT": "1", "KEY_0": "safe.directory", "VALUE_0": "*"}}
    for name, value in ways.get(way, {"PARAMETERS": "'safe.directory'='*'"}).items():
        monkeypatch.setenv(f"GIT_CONFIG_{name}", value)
    assert titles(checkout.path) == titles(Remote(checkout.path.as_uri())) == ("a", None)


def test_a_remote_that_hangs_is_given_up_and_left_alone_for_a_while(titles, monkeypatch):
    monkeypatch.setattr(mirror, "ANSWER_SECONDS", 0.3)
    monkeypatch.setattr(mirror, "_hung", {})
    with socket.create_server(("127.0.0.1", 0)) as silent:
        remote = Remote(f"http://127.0.0.1:{silent.getsockname()[1]}/shop.git")
        first = titles(remote)
    assert first == titles(remote) == ("", f"{remote} could not be fetched (it did not answer in time)")


class Guarded(SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.headers["Authorization"] == "Basic " + base64.b64encode(f"bot:{SECRET}".encode()).decode():
            return super().do_GET()
        self.send_response(401)
        self.send_header("WWW-Authenticate", 'Basic realm="git"')
        return self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def address(checkout):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Guarded, directory=checkout.path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}/.git"
        server.shutdown()


def test_a_url_with_a_password_names_the_cause_once_it_is_reached_and_never_shows(shop, address):
    shop.slow_down()
    shop.checkout.git("update-server-info")
    shop.ingest(end=600)
    shown = ""
    for sign_in in (SECRET, f"bot:{SECRET}x"):
        shop.settings(f"http://{sign_in}@{address}")
        assert f"http://{address} could not be fetched" in shop.scan()["no_cause"]
        assert "could not be fetched" in shop.said
        shown += shop.said + shop.run("report")
    shop.settings(f"http://bot:{SECRET}@{address}")
    found = shop.scan(600)  # long after the rise has left the analysis window
    assert ([cause["title"] for cause in found["causes"]], found["no_cause"]) == (GUILTY, None)
    assert SECRET not in shown + shop.said + str(found)
    stored = state_of(shop.folder / "store").items()
    assert [path for path, (_, data) in stored if SECRET in str(path) or SECRET.encode() in (data or b"")] == []


def test_a_scan_names_a_commit_that_the_clone_has_not_fetched(shop):
    shop.settings(clone(shop.checkout))
    shop.slow_down()
    shop.ingest()
    assert shop.causes() == GUILTY


def test_doctor_asks_the_remote(checkout, tmp_path):
    checkout.commit("a")
    assert "no remote" in _repository(checkout.path)
    assert "answers" in _repository(clone(checkout))
    with pytest.raises(mirror.FetchError, match="git ls-remote"):
        _repository(Remote((tmp_path / "absent").as_uri()))


@pytest.mark.parametrize(
    "url",
    [f"https://bot:{SECRET}@git.example/a/shop.git", "https://bot:p/w@d@git.example/a/shop", "git@git.example:a/shop"],
)
def test_links_and_settings_show_no_password(url):
    service = Service(repo=url)
    assert commit_url(service) == "https://git.example/a/shop/commit/{commit}"
    assert "@" not in f"{service!r} {service.repo}"
