"""Labels each request's work `[endpoint=GET /users/{id}]`, and counts the requests with their latency and errors.

Like `labels`, it keeps to Python 3.9 and imports little.
"""

from __future__ import annotations

import sys
from contextvars import ContextVar
from functools import partial, wraps
from time import perf_counter

from perfsift.core.counters import count
from perfsift.core.labels import Label, label

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator
    from typing import Any

    Request = Any  # a WSGI environ or an ASGI scope
    Namer = Callable[[Request], "str | None"]

__all__ = ["ASGIMiddleware", "WSGIMiddleware"]

_UNMATCHED = "unmatched"
_ANY_PATH = "/*"  # only declared routes are named: a request's own path may hold a secret, and anyone can choose it
_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "WEBSOCKET"}
_REMEMBERED_PATHS, _LONGEST_REMEMBERED = 2048, 256

_request_label: ContextVar[Label | None] = ContextVar("perfsift_request_label", default=None)


class WSGIMiddleware:
    """`endpoint(environ)` may name a request's endpoint; where it returns None, the usual name is taken."""

    def __init__(self, app: Callable[..., Iterable[bytes]], endpoint: Namer | None = None) -> None:
        self.app = app
        self._endpoints = _Endpoints(endpoint, self._route)

    def __call__(self, environ: Request, start_response: Callable[..., Any]) -> Iterable[bytes]:
        method, path = environ.get("REQUEST_METHOD", ""), environ.get("PATH_INFO", "")
        found = self._endpoints.label(environ, method, path, environ.get("HTTP_HOST"))
        reply = _Reply(found, start_response)
        try:
            body = found._run(self.app, environ, reply.start)
        except BaseException:
            reply.end(has_raised=True)
            raise
        files = environ.get("wsgi.file_wrapper")
        if type(body) in (list, tuple) or type(body) is files or hasattr(body, "fileno"):
            reply.end()
            return body  # no work is left in it, and servers look at its type to count its length or use sendfile
        return _Body(body, found._run, reply)

    def _route(self, environ: Request, method: str, path: str) -> str | None:
        app: Any = getattr(self.app, "__self__", self.app)  # Flask's `app.wsgi_app` is a method
        if not hasattr(app, "create_url_adapter"):
            return _django_route(app, path.encode("latin-1").decode())
        adapter = app.create_url_adapter(app.request_class(environ, populate_request=False, shallow=True))
        try:
            return str(adapter.match(return_rule=True)[0].rule)
        except sys.modules["werkzeug.exceptions"].HTTPException:
            return _UNMATCHED


class ASGIMiddleware:
    """`endpoint(scope)` is as for WSGI. With `threads`, the label follows a request into AnyIO's thread pool."""

    def __init__(self, app: Callable[..., Any], endpoint: Namer | None = None, threads: bool = True) -> None:
        self.app = app
        self._endpoints = _Endpoints(endpoint, self._route)
        self._threads = threads
        if threads and "anyio" in sys.modules:
            _follow_into_threads()

    async def __call__(self, scope: Request, receive: Callable[..., Any], send: Callable[..., Any]) -> None:
        if scope["type"] not in ("http", "websocket"):
            await self.app(scope, receive, send)
            return
        path, root = scope["path"], scope.get("root_path", "")
        if root and path.startswith(f"{root}/"):
            path = path[len(root) :]
        found = self._endpoints.label(scope, scope.get("method", "WEBSOCKET"), path, root)
        before = _request_label.set(found if self._threads else None)
        reply, has_raised = _Reply(found, send), False
        try:
            await found.call(self.app, scope, receive, reply.send)
        except Exception:  # a cancellation is the client's doing
            has_raised = True
            raise
        finally:
            _request_label.reset(before)
            if scope["type"] == "http":  # a socket's cost depends on how long it stays open
                reply.end(has_raised)

    def _route(self, scope: Request, method: str, path: str) -> str | None:
        for app in (self.app, scope.get("app")):  # around a Starlette application, or among its middleware
            if hasattr(app, "routes"):
                return _starlette_route(app.routes, method, path)
        return _django_route(self.app, path)


class _Endpoints:
    def __init__(self, chosen: Namer | None, route: Callable[[Request, str, str], str | None]) -> None:
        self._chosen = chosen
        self._route = route
        self._known: dict[tuple[str, str, str | None], Label] = {}

    def label(self, request: Request, method: str, path: str, site: str | None) -> Label:
        if self._chosen and (name := self._chosen(request)) is not None:
            return label(endpoint=name)
        if found := self._known.get((method, path, site)):
            return found
        try:
            route = self._route(request, method, path)
        except Exception:  # a router's converters are the application's code, and a label must not fail a request
            route = None
        unknown = route == _UNMATCHED or method not in _METHODS
        found = label(endpoint=_UNMATCHED if unknown else f"{method} {route or _ANY_PATH}")
        if len(self._known) >= _REMEMBERED_PATHS:
            self._known.clear()
        if len(method) + len(path) + len(site or "") <= _LONGEST_REMEMBERED:
            self._known[method, path, site] = found
        return found


class _Reply:
    """Passes a reply on to the server, notes its status, and counts it once."""

    __slots__ = ("_began", "_frame", "_has_failed", "_server")

    def __init__(self, found: Label, server: Callable[..., Any]) -> None:
        self._frame, self._server = found._frames[0], server
        self._began, self._has_failed = perf_counter(), False

    def start(self, status: str, *rest: Any, **named: Any) -> Any:
        self._has_failed = status[:1] == "5"
        return self._server(status, *rest, **named)

    async def send(self, message: Any) -> None:
        if message.get("type") == "http.response.start":
            self._has_failed = message.get("status", 0) >= 500
        await self._server(message)

    def end(self, has_raised: bool = False) -> None:
        if self._frame:
            count(self._frame, self._began, self._has_failed or has_raised)
            self._frame = ""


class _Body:
    """A response that is made as it is sent."""

    def __init__(self, body: Iterable[bytes], run: Callable[..., Any], reply: _Reply) -> None:
        self._body = body
        self._run = run
        self._reply = reply

    def __iter__(self) -> Iterator[bytes]:
        try:
            chunks = self._run(iter, self._body)
            while (chunk := self._run(next, chunks, self)) is not self:
                yield chunk
        except Exception:
            self._reply.end(has_raised=True)
            raise
        self._reply.end()

    def close(self) -> None:
        self._reply.end()
        if hasattr(self._body, "close"):
            self._run(self._body.close)


def _django_route(app: object, path: str) -> str | None:
    if not any(kind.__module__.startswith("django.") for kind in type(app).__mro__):
        return None
    urls = sys.modules["django.urls"]
    try:
        return f"/{urls.resolve(path).route.lstrip('^')}"
    except urls.Resolver404:
        return _UNMATCHED


def _starlette_route(routes: Iterable[Any], method: str, path: str) -> str:
    # Newer versions of FastAPI keep an included router as one entry, and have a function that lists its routes.
    for route in getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)(routes):
        if not (found := getattr(route, "path_regex", None) and route.path_regex.match(path)):
            continue
        if hasattr(route, "routes"):  # a mount
            inner = _starlette_route(route.routes, method, f"/{found['path']}") if route.routes else _ANY_PATH
            return inner if inner == _UNMATCHED else f"{route.path}{inner}"
        if method in (getattr(route, "methods", None) or (method,)):
            return str(route.path_format)
    return _UNMATCHED


def _follow_into_threads() -> None:
    """Starlette runs `def` endpoints, dependencies and iterators through this one function, and offers no hook."""
    to_thread: Any = __import__("anyio.to_thread").to_thread
    run_sync = to_thread.run_sync
    if hasattr(run_sync, "carries_labels"):
        return

    @wraps(run_sync)
    async def run_labelled(func: Callable[..., Any], *args: Any, **options: Any) -> Any:
        found = _request_label.get()
        return await run_sync(partial(found._run, func) if found else func, *args, **options)

    vars(run_labelled)["carries_labels"] = True
    to_thread.run_sync = run_labelled
