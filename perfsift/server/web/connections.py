"""Closes the connections that keep the server waiting, so that they cannot take the places of those that push."""

import asyncio
from typing import ClassVar

from uvicorn.protocols.http.h11_impl import H11Protocol

IDLE_SECONDS = 20.0


class Connection(H11Protocol):
    """Uvicorn has no time limit for a request's head, for the rest of a refused body, or for reading a reply."""

    _open: ClassVar[dict["Connection", asyncio.TimerHandle]] = {}  # the one that has waited longest comes first

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if self.limit_concurrency and len(self.connections) >= self.limit_concurrency:
            self._make_room()
        self._watch()

    def on_response_complete(self) -> None:
        if self in self._open:
            self._watch()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        self._unwatch()
        super().connection_lost(exc)

    @property
    def _is_in_request(self) -> bool:
        return self.cycle is not None and not self.cycle.response_complete

    def _make_room(self) -> None:
        for other in self._open:
            if not other._is_in_request or other.cycle.more_body or other.flow.write_paused:
                other._drop()
                break

    def _watch(self) -> None:
        self._unwatch()
        self._open[self] = self.loop.call_later(IDLE_SECONDS, self._look, self.transport.get_write_buffer_size())

    def _unwatch(self) -> None:
        if timer := self._open.pop(self, None):
            timer.cancel()

    def _look(self, unsent_before: int) -> None:
        """A slow reader stays while it reads, and the guard limits the time of a body."""
        unsent = self.transport.get_write_buffer_size()
        if unsent != unsent_before if unsent else self._is_in_request:
            self._watch()
        else:
            self._drop()

    def _drop(self) -> None:
        self._unwatch()
        self.connections.discard(self)  # its place is free at once
        self.transport.abort()
