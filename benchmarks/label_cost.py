"""The CPU time that a label adds to a call, and the middleware to a request. Run it with any Python from 3.9 on."""

import itertools
import sys
import time
import timeit
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from perfsift import label
from perfsift.middleware import ASGIMiddleware, WSGIMiddleware

LIMIT_NS = 2000


def work(first, second):
    return []


async def awaited(first, second, third=None):
    return None


def finish(coroutine):
    for _ in coroutine.__await__():
        pass


def nanoseconds(call):
    return min(timeit.repeat(call, timer=time.thread_time, number=20_000, repeat=7)) / 20_000 * 1e9


def main():
    decorated, decorated_async = label(job="billing")(work), label(job="billing")(awaited)
    wsgi, asgi, numbers = WSGIMiddleware(work), ASGIMiddleware(awaited), itertools.count()
    environ, scope = {"REQUEST_METHOD": "GET", "PATH_INFO": "/users/7"}, {"type": "http", "path": "/users/7"}

    def bare():
        return work(1, 2)

    def bare_async():
        return finish(awaited(1, 2))

    def new_path():
        return {"REQUEST_METHOD": "GET", "PATH_INFO": f"/users/{next(numbers)}"}

    labels = {
        "decorated function": (lambda: decorated(1, 2), bare),
        "decorated coroutine": (lambda: finish(decorated_async(1, 2)), bare_async),
        "label(...).call(function)": (lambda: label(job="billing").call(work, 1, 2), bare),
        "label(...).call(coroutine)": (lambda: finish(label(job="billing").call(awaited, 1, 2)), bare_async),
    }
    others = {
        "label(two keys).call(function)": (lambda: label(job="billing", plan="pro").call(work, 1, 2), bare),
        "WSGI request, known path": (lambda: wsgi(environ, None), bare),
        "ASGI request, known path": (lambda: finish(asgi(scope, None, None)), bare_async),
        "WSGI request, new path, no router": (lambda: wsgi(new_path(), None), lambda: work(new_path(), None)),
    }
    costs = {name: nanoseconds(call) - nanoseconds(without) for name, (call, without) in {**labels, **others}.items()}
    print("CPython", sys.version.split()[0])
    for name, cost in costs.items():
        print(f"{name:36}{cost / 1000:6.2f} µs")
    return int(max(costs[name] for name in labels) > LIMIT_NS)


if __name__ == "__main__":
    sys.exit(main())
