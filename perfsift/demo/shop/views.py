"""One function for each endpoint."""

from typing import Any

from .cart import Cart
from .catalog import PRODUCTS
from .orders import order_number, sales_report, write_receipt
from .pages import render_card, render_description, similar_products
from .search import INDEX, count_facets

Json = dict[str, Any]


def search(request: Json) -> Json:
    scores = INDEX.match(request["query"])
    return {"results": [render_card(product) for product in INDEX.rank(scores)], "facets": count_facets(scores)}


def product_page(request: Json) -> Json:
    product = PRODUCTS[request["id"]]
    similar = [render_card(other) for other in similar_products(product)]
    return {"title": product.title, "body": render_description(product.description), "similar": similar}


def view_cart(request: Json) -> Json:
    return Cart(request["items"]).quote()


def checkout(request: Json) -> Json:
    cart = Cart(request["items"])
    receipt = write_receipt(cart, cart.quote()["total"])
    return {"order": order_number(receipt), "receipt": receipt}


def sales(request: Json) -> Json:
    return sales_report(request["since"])
