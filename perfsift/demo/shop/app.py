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
    if len(body) < COMPRESS_FROM:
        return body
    # In some runs malloc would give the default 256 kB of state back to the kernel after each call, at triple cost.
    compressor = zlib.compressobj(1, wbits=12, memLevel=5)
    return compressor.compress(body) + compressor.flush()


def handle_request(path: str, body: bytes) -> bytes:
    return encode_response(ROUTES[path](json.loads(body)))
