from tests.daemons import start

__all__ = ["start"]
