"""perfsift finds the function that got slower, and the commit that did it.

A service may import `label`, and the two classes of `perfsift.middleware`. All other modules are internal.
"""

from perfsift.core.labels import label

__all__ = ["label"]
