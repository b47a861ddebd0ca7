"""Pages as replies: their headers, their errors, and the files that they load."""

import gzip
import logging
import re
from collections.abc import Callable, Coroutine
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute

from perfsift.core.errors import InputError, PerfsiftError, TooLittleDataError
from perfsift.core.units import parse_time
from perfsift.operations.triaging import UnknownRegressionError
from perfsift.report.html.rendering import POLICY, STATIC, bundles, render_page
from perfsift.server.web.access import COOKIE
from perfsift.server.web.signing_in import sign_in_to_save

From = Annotated[str, Query(alias="from")]
To = Annotated[str, Query(alias="to")]

_OWN = "; ".join(f"{kind} 'self'" for kind in ("script-src", "style-src", "font-src", "connect-src", "form-action"))
_HEADERS = {"Content-Security-Policy": f"{POLICY}; {_OWN}", "Cache-Control": "no-store"}
_FOR_EVER = {"Cache-Control": "public, max-age=31536000, immutable"}
_TYPES = {"css": "text/css", "js": "text/javascript", "woff2": "font/woff2"}
_REFUSALS = {
    403: ("That is not allowed", "Your token does not give this right. Sign in with another."),
    404: ("No such page", "The address may be mistyped, or cut short."),
    405: ("No such page", "This address only takes what a form or a program sends."),
    503: ("The server cannot do this now", "Its log says why. Try again."),
}

log = logging.getLogger(__name__)


def root_of(request: Request) -> str:
    return "../" * (request.scope["raw_path"].partition(b"?")[0].count(b"/") - 1) or "./"


def page(request: Request, template: str, status: int = 200, **context: object) -> Response:
    text = render_page(template, root_of(request), may_sign_out=COOKIE in request.cookies, **context)
    if "gzip" not in request.headers.get("accept-encoding", ""):
        return HTMLResponse(text, status, _HEADERS)
    return HTMLResponse(gzip.compress(text.encode(), 1), status, _HEADERS | {"Content-Encoding": "gzip"})


def as_sentence(error: PerfsiftError) -> str:
    """Return the error for a page, with any remedy about the command line replaced."""
    cause, remedy = error.cause.removeprefix("this is no file, and "), error.remedy
    if isinstance(error, UnknownRegressionError) or "perfsift report" in remedy:
        remedy = "The inbox lists them under All."
    elif re.search(r"(?<!\S)--\w|`perfsift ", remedy):
        remedy = "Choose another; the form suggests what there is."
    text = str(PerfsiftError(cause, remedy, error.place))
    return text if error.place else text[:1].upper() + text[1:]


def is_person(request: Request) -> bool:
    return "text/html" in request.headers.get("accept", "") and not request.scope["path"].startswith("/api/")


def refusal_page(request: Request, status: int) -> Response | None:
    """Return an error page for a browser, or None for a program, which gets JSON."""
    if status not in _REFUSALS or not is_person(request):
        return None
    heading, message = _REFUSALS[status]
    return page(request, "error.html", status, heading=heading, message=message)


def time_in(text: str, name: str) -> int | None:
    try:
        return parse_time(text) if text.strip() else None
    except ValueError:
        raise InputError(f"{text[:80]!r} is not a time", "Write one such as 2026-03-02T14:30.", name) from None


class PageRoute(APIRoute):
    """A person gets a page for a failure, where a program gets JSON."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def explaining(request: Request) -> Response:
            try:
                return await handle(request)
            except HTTPException as error:
                if error.status_code not in (401, 403) or request.method != "POST" or not is_person(request):
                    raise
                return await sign_in_to_save(request, error.status_code)
            except RequestValidationError as error:
                fault = error.errors()[0]
                status, heading, message = 400, "That cannot be shown", f"{fault['loc'][-1]}: {fault['msg']}."
            except UnknownRegressionError as error:
                status, heading, message = 404, "No such regression", as_sentence(error)
            except (InputError, TooLittleDataError) as error:
                status, heading, message = 400, "That cannot be shown", as_sentence(error)
            except PerfsiftError as error:
                log.error("%s", error)  # it may name the server's files
                status, (heading, message) = 503, _REFUSALS[503]
            return page(request, "error.html", status, heading=heading, message=message)

        return explaining


def static_files() -> APIRouter:
    """They are the same for everyone, so they need no right. Only what is in this list can be asked for."""
    routes = APIRouter(include_in_schema=False)
    files = {path.relative_to(STATIC).as_posix(): path.read_bytes() for path in STATIC.rglob("*.woff2")}
    files |= {name: text.encode() for name, text in bundles().items()}

    @routes.get("/static/{stamp}/{name:path}")
    async def static(stamp: str, name: str) -> Response:
        if name not in files:
            raise HTTPException(404, "There is no such file.")
        return Response(files[name], headers=_FOR_EVER, media_type=_TYPES[name.rpartition(".")[2]])

    return routes
