"""Seeded damage to sound input."""

import pytest

ROUNDS = [150, pytest.param(5000, marks=pytest.mark.long)]


def damaged(data, chance, words=()):
    """`words` are pieces of the format's syntax, which chance alone would seldom make."""
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, other = chance.randrange(len(data)), chance.randrange(len(data))
        pieces = [chance.randbytes(1), bytes([data[at] ^ 1 << chance.randrange(8)]), data[other : other + 6], b""]
        data[at : at + 1] = chance.choice(words).encode() if words and chance.random() < 0.5 else chance.choice(pieces)
    return bytes(data)
