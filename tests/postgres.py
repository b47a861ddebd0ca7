"""A real PostgreSQL on loopback."""

import os
import secrets
import socket
import subprocess
from contextlib import closing, contextmanager
from urllib.parse import quote

import pg8000.native
import pytest

PASSWORD = "pass word"


@contextmanager
def running_postgres(tool, folder, user, fsync=False):
    """Yields its port. It refuses to run as root."""
    from tests.needs import as_another_user  # it loads the profiler, and every test loads this file

    initdb = tool("initdb").resolve()
    through = as_another_user(tool, 65534) if os.geteuid() == 0 else []
    (folder / "password").write_text(PASSWORD)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        free = probe.getsockname()[1]

    def run(program, *words):
        command = [*through, initdb.with_name(program), "-D", "data", *words]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run("initdb", "-U", user, "--pwfile", "password", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "-N")
    run("pg_ctl", "start", "-l", "log", "-o", f"-h 127.0.0.1 -p {free} -k ''" + ("" if fsync else " -F"))
    try:
        yield free
    finally:
        run("pg_ctl", "stop", "-m", "immediate")


def new_database(port):
    """Returns the URL of an empty database."""
    with closing(pg8000.native.Connection("perfsift", "127.0.0.1", "postgres", port, PASSWORD)) as connection:
        connection.run(f"CREATE DATABASE {(name := f'state_{secrets.token_hex(4)}')}")
    return f"postgresql://perfsift:{quote(PASSWORD)}@127.0.0.1:{port}/{name}"


@pytest.fixture(scope="session")
def postgres_port(tool, tmp_path_factory):
    with running_postgres(tool, tmp_path_factory.mktemp("postgres"), "perfsift") as port:
        yield port


@pytest.fixture
def database(postgres_port):
    return new_database(postgres_port)
