"""Records for tests, made in few words."""

from perfsift.regressions.life import Life
from perfsift.regressions.regression import Regression


def make_regression(id, service, scan, subroutine, started, settled, reported, before, after, error, **fields):
    fields = {"id": id, "service": service, "scan": scan, "life": Life(reported)} | fields
    return Regression(subroutine, started, settled, before, after, error, **fields)
