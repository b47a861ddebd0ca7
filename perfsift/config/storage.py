"""Where the store is, how long it keeps samples, and where scans run."""

from perfsift.config.values import LocalPath, Settings

StoreLocation = LocalPath


class S3(Settings):
    pass


class Retention(Settings):
    pass


class Ray(Settings):
    pass
