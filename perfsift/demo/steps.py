"""The shop's history: a dozen commits, each fit to release."""

from dataclasses import dataclass
from typing import Literal, NamedTuple


class Replace(NamedTuple):
    path: str
    old: str  # occurs exactly once in the file; empty for a new file
    new: str


@dataclass(frozen=True)
class Step:
    """`planted` and `subroutine` are for tests. The demo has to find them out from the samples."""

    title: str
    edits: tuple[Replace, ...]
    planted: Literal["harmless", "moved", "slower"] = "harmless"
    subroutine: str = ""  # the one that gains the cost, as `name (file)`


_REVENUE = """\
    revenue: dict[str, int] = {}
    for day, number, quantity in SALES:
        if day >= first_day:
            product = PRODUCTS[number]
            revenue[product.category] = revenue.get(product.category, 0) + product.cents * quantity
"""
_BY_CATEGORY = """\
        self.by_category: dict[str, list[Promotion]] = {}
        for promotion in running:
            self.by_category.setdefault(promotion.category, []).append(promotion)
"""
_OLD_DISCOUNT = """\
        for promotion in self.by_category.get(product.category, []):
"""
_NEW_DISCOUNT = """\
        for promotion in self.running:
            if promotion.category not in (product.category, "everything"):
                continue
"""
_CART_TEST = """\
from shop.cart import Cart


def test_an_empty_cart_is_free():
    assert Cart([]).quote()["total"] == 0
"""
_PROMOTION_TEST = """\
from shop.catalog import PRODUCTS
from shop.promotions import Promotion, Promotions


def test_the_best_of_many_promotions_wins():
    product = PRODUCTS[0]
    promotions = Promotions([Promotion(product.category, 1, percent) for percent in range(51)])
    assert promotions.best_discount(product, 2) == product.cents
"""

STEPS = (
    Step(
        "List the endpoints in the README",
        (Replace("README.md", "# Shop\n", "# Shop\n\nServes /search, /product, /cart, /checkout and /sales.\n"),),
    ),
    Step("Give ratings more weight in search", (Replace("shop/search.py", "rating / 10", "rating / 8"),)),
    Step("Test the empty cart", (Replace("tests/test_cart.py", "", _CART_TEST),)),
    Step("Charge the new parcel rate", (Replace("shop/cart.py", "PARCEL_CENTS = 650", "PARCEL_CENTS = 690"),)),
    Step(
        "Explain how similar products are chosen",
        (
            Replace(
                "shop/pages.py",
                "    candidates = []\n",
                "    # Looks through the whole catalog for the nearest prices in the category.\n    candidates = []\n",
            ),
        ),
    ),
    Step(
        "Prepare the sales report for the finance export",
        (
            Replace("shop/orders.py", _REVENUE, "    revenue = revenue_by_category(first_day)\n"),
            Replace(
                "shop/orders.py",
                "def sales_report(",
                f"def revenue_by_category(first_day: int) -> dict[str, int]:\n{_REVENUE}    return revenue\n\n\n"
                "def sales_report(",
            ),
        ),
        planted="moved",
        subroutine="revenue_by_category (shop/orders.py)",
    ),
    Step(
        "Subtract discounts in a step of their own",
        (
            Replace(
                "shop/cart.py",
                "quantity - PROMOTIONS.best_discount(product, quantity)",
                "quantity\n            cents -= PROMOTIONS.best_discount(product, quantity)",
            ),
        ),
    ),
    Step(
        "Allow store-wide sales",
        (Replace("shop/promotions.py", _BY_CATEGORY, ""), Replace("shop/promotions.py", _OLD_DISCOUNT, _NEW_DISCOUNT)),
        planted="slower",
        subroutine="Promotions.best_discount (shop/promotions.py)",
    ),
    Step("Test a long list of promotions", (Replace("tests/test_promotions.py", "", _PROMOTION_TEST),)),
    Step("Make order numbers longer", (Replace("shop/orders.py", "hexdigest()[:10]", "hexdigest()[:12]"),)),
    Step(
        "Round tax to the nearest cent",
        (Replace("shop/cart.py", "subtotal * TAX_PERCENT //", "(subtotal * TAX_PERCENT + 50) //"),),
    ),
    Step("Use stronger emphasis in descriptions", (Replace("shop/pages.py", r"<em>\1</em>", r"<b>\1</b>"),)),
)
