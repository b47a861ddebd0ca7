"""Checks releases: finds them in the `history`, does the `reading` and `checking`, and is `following` what it found."""
