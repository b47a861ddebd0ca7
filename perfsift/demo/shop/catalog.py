"""The products on sale."""

import random
from typing import NamedTuple

COLOURS = ["amber", "black", "blue", "green", "grey", "ivory", "red", "white"]
MATERIALS = ["bamboo", "ceramic", "copper", "cotton", "glass", "linen", "oak", "steel"]
CATEGORIES = [
    *("basket", "blanket", "bowl", "candle", "chair", "clock", "cushion", "frame", "jug", "kettle"),
    *("lamp", "mirror", "mug", "pan", "plate", "rug", "shelf", "stool", "tray", "vase"),
]


class Product(NamedTuple):
    id: int
    title: str
    category: str
    cents: int
    grams: int
    rating: float
    description: str


def load_products(count: int = 800) -> list[Product]:
    rng = random.Random(1)
    products = []
    for number in range(count):
        colour, material, category = rng.choice(COLOURS), rng.choice(MATERIALS), rng.choice(CATEGORIES)
        title = f"{colour} {material} {category}".title()
        description = f"A *{colour}* {category}, made by hand from *{material}*. Goes well with [[{number // 2}]]. " * 6
        cents, grams, rating = rng.randrange(400, 20_000), rng.randrange(100, 6000), rng.randrange(20, 51) / 10
        products.append(Product(number, title, category, cents, grams, rating, description))
    return products


PRODUCTS = load_products()
