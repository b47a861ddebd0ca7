"""The check of releases on Django under gunicorn, with the agent, the server and the default settings.

Five harmless releases are followed by a slow one and its rollback. The slow one must be announced within five minutes,
with its commit, and closed after the rollback. No harmless one may be called slower.
"""

import argparse
import http.client
import json
import math
import os
import random
import socket
import sys
import threading
import time
import urllib.request
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from commits import COMMITS
from run import PATHS, apply, commit, running, start_repository

from perfsift.core.git import Git

SLOW = next(change for change in COMMITS if change.slows == "Model.from_db")
HARMLESS = [change for change in COMMITS if not change.slows][:5]
SETTINGS = """\
agent: {{metrics: off, rate: {hertz}}}
notify: {{webhook: [{{url_env: HOOK}}]}}
services:
  library:
    repo: repo
    processes: [{{command: "*gunicorn*{name}*"}}]
"""
MIDDLEWARE = "\nfrom perfsift.middleware import WSGIMiddleware\n\napplication = WSGIMiddleware(application)\n"


def load(port, seconds, rate, dice):
    """About `rate` requests a second. Each path's popularity and the whole load swell and ebb."""
    end = time.time() + seconds
    while (now := time.time()) < end:
        weights = [usual * (1 + 0.5 * math.sin(now / (19 + 17 * n))) for n, usual in enumerate(PATHS.values())]
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("GET", dice.choices(list(PATHS), weights)[0], headers={"Accept-Encoding": "gzip"})
        connection.getresponse().read()
        time.sleep(max(now + dice.expovariate(rate * (1 + 0.3 * math.sin(now / 53))) - time.time(), 0))


def main(folder, seconds, rate, hertz, harmless, only_harmless):
    repo, name, dice, news = folder / "repo", f"library-{os.getpid()}", random.Random(1), []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            news.append((time.time(), json.loads(self.rfile.read(int(self.headers["Content-Length"])))))
            self.send_response_only(200)
            self.end_headers()

    start_repository(repo)
    with (repo / "library/wsgi.py").open("a") as file:
        file.write(MIDDLEWARE)
    commit(repo, "Count the requests")
    (folder / "pipeline.yaml").write_text(SETTINGS.format(name=name, hertz=hertz))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with ExitStack() as stack:
        hook = stack.enter_context(HTTPServer(("127.0.0.1", 0), Hook))
        threading.Thread(target=hook.serve_forever, daemon=True).start()
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        environment = os.environ | {"HOOK": f"http://127.0.0.1:{hook.server_port}"}
        stack.enter_context(running("-m", "perfsift", "serve", "--port", port, cwd=folder, env=environment))
        stack.enter_context(running("-m", "perfsift", "agent", cwd=folder))
        gunicorn = "-m", "gunicorn", "--bind", f"fd://{listener.fileno()}", "--name", name, "--log-level", "warning"

        def serve(length):
            began = time.time()
            with running(*gunicorn, "library.wsgi", cwd=repo, pass_fds=[listener.fileno()]):
                load(listener.getsockname()[1], length, rate, dice)
            return began

        serve(seconds)
        for change in HARMLESS[:harmless]:
            apply(repo, change)
            serve(seconds)
        if only_harmless:
            time.sleep(90)  # for the last push and its check
        else:
            guilty = apply(repo, SLOW)
            deployed = serve(max(seconds, 300))
            Git.isolated(repo).run("checkout", "--quiet", "HEAD~1")
            rolled_back = serve(240)
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/api/v1/releases?service=library") as reply:
            checks = json.load(reply)["releases"]

    for check in checks:
        print(check["verdict"], [commit["title"] for commit in check["commits"]], check["samples"], check["ruled_out"])
    if only_harmless:
        return int(any(check["verdict"] != "fine" for check in checks if check["against"]))
    for sent, message in news:
        print(f"{sent - (deployed if message['event'] == 'opened' else rolled_back):.0f} s: {message['text']}")
    told = [(message["event"], [cause["id"] for cause in message["regression"]["causes"][:1]]) for _, message in news]
    return int(told != [("opened", [guilty]), ("recovered", [guilty])] or news[0][0] - deployed > 300)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a new one")
    parser.add_argument("--seconds", type=int, default=180, help="for which each harmless release runs")
    parser.add_argument("--rate", type=float, default=20, help="requests a second")
    parser.add_argument("--hertz", type=int, default=99, help="the agent's rate; a higher one stands for more cores")
    parser.add_argument("--harmless", type=int, choices=range(6), default=5, help="how many harmless releases")
    parser.add_argument("--only-harmless", action="store_true", help="no slow one, and all must be called fine")
    options = parser.parse_args()
    sys.exit(
        main(
            options.folder.absolute(),
            options.seconds,
            options.rate,
            options.hertz,
            options.harmless,
            options.only_harmless,
        )
    )
