"""Carts and what they cost."""

from .catalog import PRODUCTS
from .promotions import PROMOTIONS

TAX_PERCENT = 8
PARCEL_GRAMS = 20_000
PARCEL_CENTS = 650


class Cart:
    def __init__(self, items: list[list[int]]) -> None:
        self.lines = [(PRODUCTS[number], quantity) for number, quantity in items]

    def subtotal(self) -> int:
        cents = 0
        for product, quantity in self.lines:
            cents += product.cents * quantity - PROMOTIONS.best_discount(product, quantity)
        return cents

    def shipping(self) -> int:
        parcels: list[int] = []
        for product, quantity in self.lines:
            grams = product.grams * quantity
            for position, packed in enumerate(parcels):
                if packed + grams <= PARCEL_GRAMS:
                    parcels[position] += grams
                    break
            else:
                parcels.append(grams)
        return len(parcels) * PARCEL_CENTS

    def quote(self) -> dict[str, int]:
        subtotal, shipping = self.subtotal(), self.shipping()
        tax = subtotal * TAX_PERCENT // 100
        return {"subtotal": subtotal, "shipping": shipping, "tax": tax, "total": subtotal + shipping + tax}
