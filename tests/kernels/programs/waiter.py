import os
import threading
import time

kept = []


def nap():
    time.sleep(0.05)


def queue_up():
    lock = threading.Lock()
    lock.acquire()
    lock.acquire(timeout=0.05)


def leak():
    kept.append(b"x" * 1_000_000)


for _ in range(10):
    nap()
    queue_up()
    leak()
os._exit(0)
