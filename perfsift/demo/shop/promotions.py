"""Discounts for buying several of a kind."""

from typing import NamedTuple

from .catalog import CATEGORIES, Product


class Promotion(NamedTuple):
    category: str
    least_quantity: int
    percent: int


class Promotions:
    def __init__(self, running: list[Promotion]) -> None:
        self.running = running
        self.by_category: dict[str, list[Promotion]] = {}
        for promotion in running:
            self.by_category.setdefault(promotion.category, []).append(promotion)

    def best_discount(self, product: Product, quantity: int) -> int:
        best = 0
        for promotion in self.by_category.get(product.category, []):
            if quantity >= promotion.least_quantity and promotion.percent > best:
                best = promotion.percent
        return product.cents * quantity * best // 100


PROMOTIONS = Promotions([Promotion(category, count, 3 * count) for category in CATEGORIES for count in (2, 4)])
