"""Doing the steps of an operation in plain code."""

import os
import queue
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import httpx

from ._steps import WATCH_EVERY, Closed, Operation, Replaced, Result, Search, T, Watched


def start_thread(work: Callable[[], None], name: str) -> bool:
    """Says whether it could. A loop may be cleaned up while the interpreter ends, when no thread would run."""
    if not sys.is_finalizing():
        with suppress(RuntimeError):
            threading.Thread(target=work, name=name, daemon=True).start()
            return True
    return False


class Runner:
    def __init__(self, settings: dict[str, Any]) -> None:
        self._settings = settings
        self._begin()

    def _begin(self) -> None:
        self._http, self._process, self._lock = httpx.Client(**self._settings), os.getpid(), threading.Lock()
        #: Where each connection leads. Only to shut it down wakes a thread that waits on it.
        self._sockets: WeakKeyDictionary[socket.socket, bytes] = WeakKeyDictionary()

    def close(self) -> None:
        self._http.close()

    def run(self, operation: Operation[T]) -> T:
        # A forked process that used its parent's connections could read the other's answers.
        if self._process != os.getpid():
            self._begin()
        result: Result | None = None
        while True:
            try:
                step, result = operation.send(result), None
            except StopIteration as done:
                value: T = done.value
                return value
            match step:
                case httpx.Request():
                    result = self._send(step)
                case Watched():
                    result = self._send_watched(step)
                case Search():
                    self._search(step)
                case _:
                    time.sleep(step)

    def _send(self, request: httpx.Request) -> Result:
        def note_connection(event: str, details: dict[str, Any]) -> None:
            if event.endswith(("connect_tcp.complete", "start_tls.complete")):
                with self._lock:
                    self._sockets[details["return_value"].get_extra_info("socket")] = request.url.netloc

        request.extensions = {**request.extensions, "trace": note_connection}
        try:
            return self._http.send(request)
        except httpx.RequestError as error:
            return error
        except RuntimeError:
            if self._http.is_closed:
                return Closed()
            raise

    def _send_watched(self, step: Watched) -> Result:
        has_ended, is_replaced = threading.Event(), threading.Event()

        def watch() -> None:
            while not has_ended.wait(WATCH_EVERY):
                if self.run(step.is_replaced()) and not has_ended.is_set():
                    is_replaced.set()
                    self._hang_up(step.request.url.netloc)

        start_thread(watch, "onceq watch")
        try:
            result = self._send(step.request)
        finally:
            has_ended.set()
        is_broken = isinstance(result, httpx.ReadError | httpx.WriteError | httpx.RemoteProtocolError)
        return Replaced() if is_broken and is_replaced.is_set() else result

    def _hang_up(self, netloc: bytes) -> None:
        with self._lock:
            connections = [connection for connection, end in self._sockets.items() if end == netloc]
        for connection in connections:
            # A TLS socket's own method would also drop the state that its reader is using.
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)

    def _search(self, search: Search) -> None:
        """A probe that is left behind ends at its own time-out."""
        results: queue.SimpleQueue[tuple[int, Result | Exception]] = queue.SimpleQueue()
        for nth in range(len(search.probes)):

            def ask(nth: int = nth) -> None:
                try:
                    results.put((nth, self._send(search.probes[nth])))
                except Exception as error:  # noqa: BLE001 (the thread that waits raises it)
                    results.put((nth, error))

            if not start_thread(ask, "onceq probe"):
                ask()
        with suppress(queue.Empty):
            while not search.is_over:
                nth, result = results.get(timeout=search.patience)
                if not isinstance(result, httpx.Response | httpx.RequestError):
                    raise result
                search.results[nth] = result
