"""The form at which a browser trades a token for a cookie."""

import html
import re
import time
from collections.abc import Mapping
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Depends, Form, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from perfsift.server.web.access import COOKIE, COOKIE_SECONDS, SIGN_IN_PATH, VARIABLES, Access, cookie_for

_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Sign in to perfsift</title>
<style>
  body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 26rem; margin: 15vh auto; padding: 0 1rem }}
  input, button {{ font: inherit; box-sizing: border-box; width: 100%; margin: .25rem 0 .75rem; padding: .5rem }}
  blockquote {{ margin: 1rem 0; padding-left: 1rem; border-left: 2px solid; white-space: pre-wrap }}
</style>
<main>
<h1>Sign in to perfsift</h1>
<p role="{role}">{message}</p>
{note}
<form method="post" action="{action}">
  {hidden}
  <label>Token <input type="password" name="token" autocomplete="current-password" required autofocus></label>
  <button>Sign in</button>
</form>
</main>
</html>
"""
_ASK = f"Give the server's {VARIABLES['read']} or {VARIABLES['triage']}."
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'"
_HEADERS = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-store"}


def router(access: Access) -> APIRouter:
    routes = APIRouter(include_in_schema=False)

    @routes.get(SIGN_IN_PATH)
    async def ask(next: str = "/") -> Response:
        return RedirectResponse(_here(next), 303) if access.is_open else _form(next, 200, _ASK)

    @routes.post(SIGN_IN_PATH)
    def sign_in(
        request: Request,
        fields: Annotated[dict[str, str], Depends(_kept_fields)],
        token: Annotated[str, Form()] = "",
        next: Annotated[str, Form()] = "/",
    ) -> Response:
        if "read" not in access.rights_of(token.strip()):
            return _form(next, 401, f"That token does not open the pages. {_ASK}", fields)
        access.sign_out(request)  # nobody could end the session that this one replaces
        reply = RedirectResponse(_here(next), 307 if fields else 303)  # with 307 the browser sends the fields on
        cookie = cookie_for(token.strip(), int(time.time()) + COOKIE_SECONDS)
        reply.set_cookie(COOKIE, cookie, COOKIE_SECONDS, httponly=True, secure=request.url.scheme == "https")
        return reply

    @routes.post("/sign-out")
    def sign_out(request: Request) -> Response:
        access.sign_out(request)
        reply = RedirectResponse(SIGN_IN_PATH, 303)
        reply.delete_cookie(COOKIE)
        return reply

    return routes


async def sign_in_to_save(request: Request, status: int) -> Response:
    """The reply to a triage form from a browser without that right. It holds what was typed, and then saves it."""
    message = f"Nothing is saved yet. Give the server's {VARIABLES['triage']}, and what you typed will be."
    return _form(quote(request.scope["path"]), status, message, await _kept_fields(request))


async def _kept_fields(request: Request) -> dict[str, str]:
    fields = (await request.form()).items()
    return {name: value for name, value in fields if isinstance(value, str) and name not in ("token", "next")}


def _form(next: str, status: int, message: str, fields: Mapping[str, str] = {}) -> Response:
    role = "note" if status == 200 else "alert"
    hidden = "".join(
        f'<input type="hidden" name="{html.escape(name)}" value="{html.escape(value)}">'
        for name, value in {"next": _here(next), **fields}.items()
    )
    note = f"<blockquote>{html.escape(fields['note'])}</blockquote>" if fields.get("note") else ""
    page = _PAGE.format(role=role, message=message, action=SIGN_IN_PATH, hidden=hidden, note=note)
    return HTMLResponse(page, status, _HEADERS)


def _here(path: str) -> str:
    """A browser takes `//site` and `/\\site` for another site."""
    return path if re.fullmatch(r"/(?![/\\])[!-~]*", path) else "/"
