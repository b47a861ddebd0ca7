"""Keeps the shop busy with a steady mix of requests until standard input closes.

The line `burst` on standard input starts a rush of searches, and `calm` ends it.
"""

import json
import random
import signal
import sys
import threading
from itertools import cycle

from .app import handle_request
from .catalog import CATEGORIES, COLOURS, MATERIALS, PRODUCTS

MIX = {"/search": 4, "/product": 5, "/cart": 5, "/checkout": 2, "/sales": 1}
BURST = {**MIX, "/search": 20}


def make_body(path: str, rng: random.Random) -> bytes:
    request: dict[str, object]
    if path == "/search":
        request = {"query": " ".join(rng.choice(words) for words in (COLOURS, MATERIALS, CATEGORIES))}
    elif path == "/product":
        request = {"id": rng.randrange(len(PRODUCTS))}
    elif path == "/sales":
        request = {"since": rng.randrange(4)}
    else:
        request = {"items": [[rng.randrange(len(PRODUCTS)), rng.randrange(1, 6)] for _ in range(rng.randrange(4, 14))]}
    return json.dumps(request).encode()


def make_requests(mix: dict[str, int], rounds: int = 15) -> list[tuple[str, bytes]]:
    rng = random.Random(3)
    paths = [path for path, count in mix.items() for _ in range(count * rounds)]
    rng.shuffle(paths)
    return [(path, make_body(path, rng)) for path in paths]


class Server:
    def __init__(self) -> None:
        self.loads = {"calm": cycle(make_requests(MIX)), "burst": cycle(make_requests(BURST))}
        self.requests = self.loads["calm"]
        self.running = True

    def follow_orders(self) -> None:
        try:
            for line in sys.stdin:
                if (load := line.strip()) in self.loads:
                    self.requests = self.loads[load]
                    print(load, flush=True)
        finally:
            self.running = False

    def serve(self) -> None:
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # it ends quietly if whoever started it has gone
        print("ready", flush=True)
        threading.Thread(target=self.follow_orders, daemon=True).start()
        while self.running:
            handle_request(*next(self.requests))
