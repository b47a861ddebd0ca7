"""Receipts and sales reports."""

import hashlib
import random

from .cart import Cart
from .catalog import PRODUCTS
from .pages import format_price


def load_sales(count: int = 1100) -> list[tuple[int, int, int]]:
    """The day, product and quantity of each recent sale."""
    rng = random.Random(2)
    return [(rng.randrange(28), rng.randrange(len(PRODUCTS)), rng.randrange(1, 4)) for _ in range(count)]


SALES = load_sales()


def write_receipt(cart: Cart, total: int) -> str:
    rows = []
    for product, quantity in cart.lines:
        rows.append(f"{quantity:>3} x {product.title:<28} {format_price(product.cents * quantity):>10}")
    rows.append(f"Total {format_price(total):>39}")
    return "\n".join(rows)


def order_number(receipt: str) -> str:
    return hashlib.sha256(receipt.encode()).hexdigest()[:10]


def sales_report(first_day: int) -> dict[str, object]:
    units: dict[int, int] = {}
    for day, _, quantity in SALES:
        if day >= first_day:
            units[day] = units.get(day, 0) + quantity
    revenue: dict[str, int] = {}
    for day, number, quantity in SALES:
        if day >= first_day:
            product = PRODUCTS[number]
            revenue[product.category] = revenue.get(product.category, 0) + product.cents * quantity
    return {"units": sorted(units.items()), "revenue": revenue}
