"""Product pages."""

import html
import re

from .catalog import PRODUCTS, Product

EMPHASIS = re.compile(r"\*([^*]+)\*")
LINK = re.compile(r"\[\[(\d+)\]\]")


def format_price(cents: int) -> str:
    return f"${cents // 100}.{cents % 100:02d}"


def render_description(text: str) -> str:
    text = EMPHASIS.sub(r"<em>\1</em>", html.escape(text))
    return LINK.sub(r'<a href="/products/\1">this</a>', text)


def similar_products(product: Product) -> list[Product]:
    candidates = []
    for other in PRODUCTS:
        if other.category == product.category and other.id != product.id:
            candidates.append((abs(other.cents - product.cents), other.id))
    candidates.sort()
    return [PRODUCTS[number] for _, number in candidates[:6]]


def render_card(product: Product) -> str:
    return f'<li><a href="/products/{product.id}">{html.escape(product.title)}</a> {format_price(product.cents)}</li>'
