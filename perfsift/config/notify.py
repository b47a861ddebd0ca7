"""Who is told of regressions, and how."""

from perfsift.config.values import Settings


class Notify(Settings):
    pass
