"""Finds regressions in the types of profile that hold amounts: of waiting, of wall-clock time and of bytes.

A CPU profile is judged by shares of its total. These totals mean nothing, as waits overlap and memory is no budget, so
each function's amount is set against the work that was done. `usage` holds both, `rises` says where and why one rose,
`leaks` judges growth, and `over_time` and `two_sides` find the rises for a scan and for a comparison.
"""
