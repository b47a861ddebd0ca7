"""Python calls C, which calls Python, which calls C, from deep in a thread. Work is measured in CPU time."""

import ctypes
import threading
import time

chain = ctypes.CDLL("./libchain.so")


@ctypes.CFUNCTYPE(None)
def called_back():
    chain.middle()


class Shop:
    def serve(self):
        while time.thread_time() < 3:
            chain.relay(called_back)


def deep(levels):
    return deep(levels - 1) if levels else Shop().serve()


threading.Thread(target=deep, args=[199]).start()
