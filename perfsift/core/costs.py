"""What a change costs in absolute terms: for each request, in cores and in money."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

_MOST = 0.8  # of a change: an endpoint with this much is the one that pays for it


@dataclass(frozen=True)
class Cost:
    """Seconds, or bytes for a profile of memory. A figure that cannot be known is None."""

    per_second: float | None = None  # of CPU time, these are cores
    per_request: float | None = None
    endpoint: str = ""  # whose requests those are; empty for all requests
    monthly: float | None = None
    currency: str = ""

    @classmethod
    def of(cls, added: Mapping[str, float], requests: Mapping[str, float], seconds: float) -> Self:
        """Return the cost of what was `added` under each endpoint, while these `requests` came in so many `seconds`."""
        total, served = sum(added.values()), sum(requests.values())
        main = max(added, key=lambda endpoint: added[endpoint] * total, default="")
        if total and main and requests.get(main) and added[main] / total >= _MOST:
            return cls(total / seconds, added[main] / requests[main], main)
        return cls(total / seconds, total / served if served else None)

    def times(self, factor: float) -> Self:
        figures = {name: getattr(self, name) for name in ("per_second", "per_request", "monthly")}
        return replace(self, **{name: value and value * factor for name, value in figures.items()})

    def priced(self, cores: float | None, core_price: float | None, currency: str) -> Self:
        """Return it with its price, and with `cores` in place of the sampled ones if those are given."""
        cores = self.per_second if cores is None else cores
        if cores is None or core_price is None:
            return replace(self, per_second=cores)
        return replace(self, per_second=cores, monthly=cores * core_price, currency=currency)
