"""From a request's bytes to a response's."""

import json
import zlib

from . import views

COMPRESS_FROM = 1000
ROUTES = {
    "/search": views.search,
    "/product": views.product_page,
    "/cart": views.view_cart,
    "/checkout": views.checkout,
    "/sales": views.sales,
}


def encode_response(answer: views.Json) -> bytes:
    body = json.dumps(answer).encode()
    return zlib.compress(body, 1) if len(body) >= COMPRESS_FROM else body


def handle_request(path: str, body: bytes) -> bytes:
    return encode_response(ROUTES[path](json.loads(body)))
