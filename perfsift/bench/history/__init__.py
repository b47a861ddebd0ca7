"""Estimates a performance history from a few of its revisions (Mühlbauer, Apel and Siegmund, ASE 2019)."""
