"""Ends after a tenth of a second of its own work."""

import time


def brief():
    end = time.thread_time() + 0.1
    while time.thread_time() < end:
        sum(range(1000))


brief()
