"""How many stacks a scan, a comparison or a page may hold at once, from a service's `memory` setting."""

from dataclasses import dataclass

DEFAULT_MEMORY, LEAST_MEMORY = 1_000_000_000, 30_000_000


@dataclass(frozen=True)
class Budget:
    memory: int = DEFAULT_MEMORY  # bytes

    @property
    def depth(self) -> int:
        """The frames of all stacks together. The call tree and its hypotheses take about 200 bytes for each."""
        return self.memory // 500

    @property
    def counts(self) -> int:
        """One for each stack in each bin where it has samples."""
        return self.memory // 60

    def pools(self, depth: float, bins: int) -> int:
        """Return how many pools stand for stacks that do not fit. They leave room for reading those."""
        return int(min(self.depth / 3 / depth, self.counts / 2 / bins))
