"""What the profilers' benchmarks share: the service, the agent, a server to push to, and a process's CPU and memory."""

import json
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from perfsift.core.batches import PUSH_PATH, read_batch

RATE = 99
SERVICE = Path(__file__).with_name("sampled_service.py")


class Sink(BaseHTTPRequestHandler):
    """Takes any push. It counts the bytes of all, and the samples of perfsift's."""

    def do_POST(self):
        body, samples = self.rfile.read(int(self.headers["Content-Length"])), 0
        if self.path == PUSH_PATH:
            samples = read_batch(body, "push").samples
        self.server.samples += samples
        self.server.size += len(body)
        receipt = json.dumps({"samples": samples}).encode() if samples else b""
        self.send_response(200)
        self.send_header("Content-Length", str(len(receipt)))
        self.end_headers()
        self.wfile.write(receipt)

    def log_message(self, *_):
        pass


@contextmanager
def sink():
    with ThreadingHTTPServer(("127.0.0.1", 0), Sink) as server:
        server.samples = server.size = 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def running(*argv, **keywords):
    with subprocess.Popen([str(word) for word in argv], text=True, **keywords) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def agent(command, server, interval, types=("cpu",)):
    """`perfsift agent`, once it samples the processes whose command lines fit the pattern."""
    with tempfile.TemporaryDirectory() as folder, socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        settings = {"server": server.url, "sampler": "libbpf", "rate": RATE, "interval": f"{interval}s"}
        settings["types"] = types
        settings["metrics"] = f"127.0.0.1:{free.getsockname()[1]}"
        free.close()
        config = Path(folder, "pipeline.yaml")
        config.write_text(json.dumps({"agent": settings, "services": {"shop": {"processes": [{"command": command}]}}}))
        with running(sys.executable, "-m", "perfsift", "agent", "--config", config, stderr=subprocess.PIPE) as process:
            said = ""
            while "sampling at" not in said:
                if not (line := process.stderr.readline()):
                    sys.exit(f"the agent did not start: {said}")
                said += line
            try:
                yield process
            finally:
                process.terminate()
                process.communicate()


def cpu_seconds(pid):
    """Of all its threads, to the nanosecond: the id is that which clock_getcpuclockid(3) gives."""
    return time.clock_gettime(~pid << 3 | 2)


def megabytes(pid, field="VmRSS"):
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6
