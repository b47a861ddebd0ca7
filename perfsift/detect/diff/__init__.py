"""Compares two profiles, for `perfsift diff`. They are the two *sides*, BEFORE and AFTER.

`two_sides` makes one call tree of them, `baseline` estimates what stayed the same, `differences` searches for what did
not, and `inconclusive` says when the answer cannot be trusted. The words of `calltree` hold here too.
"""
