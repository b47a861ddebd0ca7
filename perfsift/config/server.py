"""The settings of `perfsift serve`."""

from perfsift.config.values import Settings


class Server(Settings):
    pass
