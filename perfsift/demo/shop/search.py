"""Full-text search over product titles."""

import re

from .catalog import PRODUCTS, Product

PAGE_SIZE = 12
WORD = re.compile(r"[a-z]+")


def tokenize(text: str) -> list[str]:
    return WORD.findall(text.lower())


class SearchIndex:
    def __init__(self, products: list[Product]) -> None:
        self.postings: dict[str, list[int]] = {}
        for product in products:
            for word in tokenize(product.title):
                self.postings.setdefault(word, []).append(product.id)

    def match(self, query: str) -> dict[int, float]:
        scores: dict[int, float] = {}
        for word in tokenize(query):
            found = self.postings.get(word, [])
            for number in found:
                scores[number] = scores.get(number, 0.0) + 100 / len(found)
        return scores

    def rank(self, scores: dict[int, float]) -> list[Product]:
        ranked = []
        for number, score in scores.items():
            product = PRODUCTS[number]
            ranked.append((score + product.rating / 10, number))
        ranked.sort(reverse=True)
        return [PRODUCTS[number] for _, number in ranked[:PAGE_SIZE]]


def count_facets(scores: dict[int, float]) -> dict[str, int]:
    facets: dict[str, int] = {}
    for number in scores:
        category = PRODUCTS[number].category
        facets[category] = facets.get(category, 0) + 1
    return facets


INDEX = SearchIndex(PRODUCTS)
