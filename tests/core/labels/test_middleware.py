import asyncio
import io
import json
import subprocess
import sys
from wsgiref.util import FileWrapper, setup_testing_defaults

import fastapi
import flask
import pytest
from werkzeug.routing import BaseConverter

from perfsift.middleware import ASGIMiddleware, WSGIMiddleware


def wsgi(app, path, method="GET", **more):
    environ = {"PATH_INFO": path, "REQUEST_METHOD": method, **more}
    setup_testing_defaults(environ)
    return app(environ, lambda *_: None)


def asgi(app, path, method="GET", root=""):
    sent = []

    async def send(message):
        sent.append(message.get("body", b""))

    scope = {"type": "http", "path": path, "method": method, "headers": [], "query_string": b"", "root_path": root}
    asyncio.run(app(scope, asyncio.Event().wait, send))
    return json.loads(b"".join(sent))


@pytest.mark.parametrize(
    ("method", "path", "name"),
    [
        ("GET", "", "GET /*"),
        ("GET", "/reset/sometoken", "GET /*"),
        ("PUT", "/users/ann/orders/7", "PUT /*"),
        ("GET", "/\xff", "GET /*"),
        ("BREW", "/pot", "unmatched"),
    ],
)
def test_without_a_router_nothing_of_the_path_is_in_the_label(here, method, path, name):
    assert wsgi(WSGIMiddleware(lambda *_: here()), path, method) == [f"[endpoint={name}]"]

    async def app(scope, receive, send):
        await send({"body": json.dumps(here()).encode()})

    assert asgi(ASGIMiddleware(app), path, method) == [f"[endpoint={name}]"]


def test_redirects_wrong_methods_and_mounted_applications_give_away_no_path(here):
    app, seen = flask.Flask("shop"), []
    app.get("/reset/<token>/")(lambda token: "")
    app.after_request(lambda reply: seen.extend(here()) or reply)
    app.wsgi_app = WSGIMiddleware(app.wsgi_app)
    client = app.test_client()
    replies = client.get("/reset/secret"), client.post("/reset/secret/"), client.open("/reset/secret/", method="SECRET")
    assert ([one.status_code for one in replies], seen) == ([308, 405, 405], ["[endpoint=unmatched]"] * 3)

    async def mounted(scope, receive, send):
        await send({"type": "http.response.body", "body": json.dumps(here()).encode()})

    outer = fastapi.FastAPI()
    outer.mount("/old/{tenant}", mounted)
    assert asgi(ASGIMiddleware(outer), "/old/acme/reset/secret") == ["[endpoint=GET /old/{tenant}/*]"]


def test_the_user_may_name_some_endpoints(here):
    app = WSGIMiddleware(lambda *_: here(), endpoint=lambda environ: environ.get("HTTP_X_OPERATION"))
    assert wsgi(app, "/rpc", HTTP_X_OPERATION="search") == ["[endpoint=search]"]
    assert wsgi(app, "/rpc") == ["[endpoint=GET /*]"]


def test_a_streamed_body_is_labelled_to_its_close(here):
    closed = []

    def app(*_):
        try:
            yield from (here() for _ in range(3))
        finally:
            closed.append(here())

    body = wsgi(WSGIMiddleware(app), "/feed")
    assert next(iter(body)) == ["[endpoint=GET /*]"]
    body.close()
    assert closed == [["[endpoint=GET /*]"]]


def test_a_file_stays_a_file_for_the_server():
    file = FileWrapper(io.BytesIO())
    assert wsgi(WSGIMiddleware(lambda *_: file), "/", **{"wsgi.file_wrapper": FileWrapper}) is file


def test_flask_gives_its_rule(here):
    class Lookup(BaseConverter):
        def to_python(self, value):
            return flask.current_app.name

    app = flask.Flask("shop")
    app.url_map.converters["lookup"] = Lookup
    app.get("/users/<name>", endpoint="user")(lambda name: here())
    app.get("/items/<lookup:item>", endpoint="item")(lambda item: here())
    app.errorhandler(404)(lambda _: here())
    app.wsgi_app = WSGIMiddleware(app.wsgi_app)
    names = [app.test_client().get(path).json for path in ("/users/ann", "/wp-admin")]
    assert names == [["[endpoint=GET /users/<name>]"], ["[endpoint=unmatched]"]]
    assert app.test_client().get("/items/7").json == ["[endpoint=GET /*]"]  # its converter needs a context


@pytest.mark.parametrize("around", [False, True])
def test_fastapi_gives_its_route_in_tasks_and_threads(here, around):
    async def in_task(name: str):
        return here()

    def in_thread(name: str):
        return here()

    app, router, mounted = fastapi.FastAPI(), fastapi.APIRouter(), fastapi.FastAPI()
    app.post("/users/{name}/")(in_task)
    app.get("/users/{name}")(in_task)
    router.get("/{name}")(in_thread)
    mounted.get("/{name}")(in_task)
    app.include_router(router, prefix="/reports")
    app.mount("/admin", mounted)
    if around:
        app = ASGIMiddleware(app)
    else:
        app.add_middleware(ASGIMiddleware)
    for part in ("users", "reports", "admin"):
        assert asgi(app, f"/{part}/ann") == [f"[endpoint=GET /{part}/{{name}}]"]
    assert asgi(app, "/shop/users/bob", root="/shop") == ["[endpoint=GET /users/{name}]"]


def test_threads_can_be_left_alone(here):
    app = fastapi.FastAPI()
    app.get("/report")(lambda: here())
    assert asgi(ASGIMiddleware(app), "/report") == ["[endpoint=GET /report]"]
    assert asgi(ASGIMiddleware(app, threads=False), "/report") == []


def test_django_gives_its_route():
    code = """if True:
        import io, traceback
        from django.conf import settings
        from django.core.wsgi import get_wsgi_application
        from django.http import HttpResponse
        from django.urls import path
        from perfsift.middleware import WSGIMiddleware

        def view(request, name):
            print(*(frame.name for frame in traceback.extract_stack() if frame.filename == "<perfsift>"))
            return HttpResponse()

        urlpatterns = [path("users/<str:name>/", view)]
        settings.configure(ROOT_URLCONF="__main__", ALLOWED_HOSTS=["*"], SECRET_KEY="test")
        environ = {"REQUEST_METHOD": "GET", "PATH_INFO": "/users/ann/", "wsgi.input": io.BytesIO()}
        WSGIMiddleware(get_wsgi_application())(environ, lambda *_: None)
    """
    assert subprocess.check_output([sys.executable, "-c", code]) == b"[endpoint=GET /users/<str:name>/]\n"
