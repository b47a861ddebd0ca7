"""Runs scans: `stages` is one scan from start to end, and `runner` is all of them on their schedule."""
