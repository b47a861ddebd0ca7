"""Scans and compares the types of profile that hold amounts, with the methods of `detect/amounts`."""
