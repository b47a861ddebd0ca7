"""The form at which a browser trades a token for a cookie."""

import html
import re
import time
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from perfsift.server.access import COOKIE, COOKIE_SECONDS, SIGN_IN_PATH, VARIABLES, Access, cookie_for

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Sign in to perfsift</title>
<style>
  body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 26rem; margin: 15vh auto; padding: 0 1rem }}
  input, button {{ font: inherit; box-sizing: border-box; width: 100%; margin: .25rem 0 .75rem; padding: .5rem }}
</style>
<main>
<h1>Sign in to perfsift</h1>
<p role="{role}">{message}</p>
<form method="post" action="{action}">
  <input type="hidden" name="next" value="{next}">
  <label>Token <input type="password" name="token" autocomplete="current-password" required autofocus></label>
  <button>Sign in</button>
</form>
</main>
</html>
"""
_ASK = f"Give the server's {VARIABLES['read']} or {VARIABLES['triage']}."
_POLICY = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'"}


def router(access: Access) -> APIRouter:
    routes = APIRouter(include_in_schema=False)

    @routes.get(SIGN_IN_PATH)
    async def ask(next: str = "/") -> Response:
        return RedirectResponse(_here(next), 303) if access.is_open else _form(next, 200, _ASK)

    @routes.post(SIGN_IN_PATH)
    async def sign_in(
        request: Request, token: Annotated[str, Form()] = "", next: Annotated[str, Form()] = "/"
    ) -> Response:
        if "read" not in access.rights_of(token.strip()):
            return _form(next, 401, f"That token does not open the pages. {_ASK}")
        reply = RedirectResponse(_here(next), 303)
        cookie = cookie_for(token.strip(), int(time.time()) + COOKIE_SECONDS)
        reply.set_cookie(COOKIE, cookie, COOKIE_SECONDS, httponly=True, secure=request.url.scheme == "https")
        return reply

    @routes.post("/sign-out")
    async def sign_out() -> Response:
        reply = RedirectResponse(SIGN_IN_PATH, 303)
        reply.delete_cookie(COOKIE)
        return reply

    return routes


def _form(next: str, status: int, message: str) -> Response:
    role = "note" if status == 200 else "alert"
    page = _PAGE.format(role=role, message=message, action=SIGN_IN_PATH, next=html.escape(_here(next)))
    return HTMLResponse(page, status, _POLICY)


def _here(path: str) -> str:
    """A browser takes `//site` and `/\\site` for another site."""
    return path if re.fullmatch(r"/(?![/\\])[!-~]*", path) else "/"
