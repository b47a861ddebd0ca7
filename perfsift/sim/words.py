"""Names, statements and commit titles for a simulated travel agency."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")

AREAS = (
    *("flights", "hotels", "trains", "cars", "ferries", "bookings", "itinerary", "checkin", "baggage", "seating"),
    *("lounges", "insurance", "visas", "transfers", "tours", "cruises", "alerts", "accounts", "invoices", "partners"),
    *("weather", "guides"),
)
_VERBS = (
    *("gather", "compute", "validate", "select", "convert", "assemble", "compare", "estimate", "match", "split"),
    *("sort", "normalise", "annotate", "summarise", "locate", "prepare", "combine", "verify", "describe", "adjust"),
)
_THINGS = (
    *("fare", "leg", "cabin", "guest", "room", "stop", "ticket", "carrier", "airport", "voucher", "deposit", "tax"),
    *("layover", "permit", "berth", "meal", "season", "zone", "rating", "refund", "journey", "terminal", "coach"),
    *("amenity", "currency", "schedule", "passport", "upgrade", "waiver", "platform"),
)
_ASPECTS = ("codes", "dates", "list", "map", "names", "options", "policy", "range", "status", "terms", "times", "view")
_ROLES = ("Builder", "Planner", "Index", "Resolver", "Service", "Table")
_STATEMENTS = (
    "{a}_count = sum(1 for {a} in ctx.{a}_list if {a}.{b} > {n})",
    "ctx.{a}_by_{b} = {{each.{b}: each for each in ctx.{a}_list[:{n}]}}",
    "ctx.{a}_order = sorted(ctx.{a}_list, key=ctx.{b}_key)[:{n}]",
    "ctx.{a} = ctx.{a} or ctx.defaults.get('{b}', {n})",
    "ctx.{a}_text = ', '.join(map(str, ctx.{b}_list[-{n}:]))",
    "ctx.has_{a} = any(each in ctx.{b}_list for each in ctx.{a}_list[{n}:])",
)
_TITLES = (
    "Show the {a} next to the {b}",
    "Allow a {a} without a {b}",
    "Correct the {a} when the {b} changes",
    "Accept partners' {a} codes",
    "Keep the {a} in step with the {b}",
    "Simplify the {a} logic",
    "Address review comments on the {a} change",
)


class Words:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._taken: set[str] = set()

    def one_of(self, choices: Sequence[T]) -> T:
        return choices[int(self._rng.random() * len(choices))]

    def thing(self) -> str:
        return self.one_of(_THINGS)

    def function_name(self) -> str:
        """One that no other function has."""
        while (name := f"{self.one_of(_VERBS)}_{self.thing()}_{self.one_of(_ASPECTS)}") in self._taken:
            pass
        self._taken.add(name)
        return name

    def class_name(self, *subjects: str) -> str:
        return "".join(map(str.title, subjects)) + self.one_of(_ROLES)

    def statement(self) -> str:
        return self.one_of(_STATEMENTS).format(a=self.thing(), b=self.thing(), n=self.one_of(range(2, 500)))

    def statements(self) -> list[str]:
        return [self.statement() for _ in range(self.one_of(range(3, 7)))]

    def title(self) -> str:
        return self.one_of(_TITLES).format(a=self.thing(), b=self.thing())


def in_prose(name: str) -> str:
    """`fare codes` for `Planner.sort_fare_codes`."""
    return " ".join(name.rpartition(".")[2].split("_")[-2:])
