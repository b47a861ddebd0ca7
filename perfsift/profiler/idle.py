"""Tells waiting for work from waiting in the course of it, by the stack."""

import re
from collections.abc import Sequence

from perfsift.core import frames, waits
from perfsift.core.model import Stack

# What a wait passes through, whoever waits.
_PLUMBING = re.compile(
    r".* \((?:threading|selectors|socket|ssl|queue|multiprocessing/(?:connection|queues|synchronize|process|popen_\w+)"
    r"|asyncio/(?:locks|tasks|queues|streams|timeouts))\.py\)"
)
_FOR_WORK = re.compile(r"(?:\w*Queue\.get|Event\.wait|(?:Thread|BaseProcess)\.join|_shutdown|socket\.accept) ")
_POOL = re.compile(r".* \(.*pool.*\)")  # a queue of connections is a resource, and brings no work
_SERVER = re.compile(
    r".* \((?:(?:gunicorn|uvicorn|hypercorn|granian|waitress|cheroot|daphne|celery|kombu|billiard|rq|dramatiq)/.*"
    r"|socketserver|http/server|wsgiref/simple_server|werkzeug/(?:serving|_reloader)|aiohttp/web(?:_protocol)?"
    r"|gevent/hub|eventlet/hubs/.*|twisted/internet/\w*reactor|grpc/_server|multiprocessing/(?:pool|resource_tracker)"
    r"|concurrent/futures/(?:thread|process))\.py\)"
    r"|(?:Server\.serve_forever|WorkerThread\.run|Router\.lifespan) "
)
_NATIVE_IDLE = re.compile(
    r"_*(?:GI_+)?(?:libc_)?(?:epoll_p?wait2?|accept4?|pthread_cond_\w*wait|sem_\w*wait|sigsuspend|sigtimedwait|pause)\b"
    r"|runtime\.(?:netpoll|futexsleep|usleep|sysmon) "
)
_EVENT_LOOP = re.compile(
    r"BaseEventLoop\.(?:run_until_complete|run_forever|_run_once) |.* \((?:asyncio/runners|uvloop/__init__)\.py\)"
)


def at_work(stack: Stack) -> Stack | None:
    """Return a wait's stack, marked if it blocks an event loop, or None if its thread or task was idle.

    Under a label, such as an endpoint, nothing is idle.
    """
    code = [frame for frame in stack if frames.is_python(frame) or frames.label_of(frame)]
    loop = max((at for at, frame in enumerate(code) if _EVENT_LOOP.match(frame)), default=None)
    labels = [at for at, frame in enumerate(code) if frames.label_of(frame)]
    if loop is None:
        return stack if labels or not _is_idle(code, stack) else None
    if labels and labels[0] < loop:  # the loop is one request's own
        return stack
    if all(map(_PLUMBING.match, code[loop + 1 :])):
        return None
    return stack if stack[-1] in waits.CONTENTION else (*stack[:-1], waits.BLOCKING, stack[-1])


def _is_idle(code: Sequence[str], stack: Stack) -> bool:
    if not code:
        return any(map(_NATIVE_IDLE.match, stack))
    own = max((at for at, frame in enumerate(code) if not _PLUMBING.match(frame)), default=-1)
    if own >= 0 and _SERVER.match(code[own]):
        return True
    if own >= 0 and _POOL.match(code[own]):
        return False
    return any(map(_FOR_WORK.match, code[own + 1 :])) or any(frame.startswith("sock_accept") for frame in stack)
