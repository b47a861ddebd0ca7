"""perfsift finds the function that got slower, and the commit that did it."""
