"""The settings of a service metric and its source."""

from perfsift.config.values import Settings


class Metric(Settings):
    pass
