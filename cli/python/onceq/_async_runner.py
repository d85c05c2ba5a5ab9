"""Doing the steps of an operation under asyncio."""

import asyncio
from typing import Any

import httpx

from ._steps import WATCH_EVERY, Closed, Operation, Replaced, Result, Search, T, Watched


class AsyncRunner:
    def __init__(self, settings: dict[str, Any]) -> None:
        self._http = httpx.AsyncClient(**settings)

    async def close(self) -> None:
        await self._http.aclose()

    async def run(self, operation: Operation[T]) -> T:
        result: Result | None = None
        while True:
            try:
                step, result = operation.send(result), None
            except StopIteration as done:
                value: T = done.value
                return value
            match step:
                case httpx.Request():
                    result = await self._send(step)
                case Watched():
                    result = await self._send_watched(step)
                case Search():
                    await self._search(step)
                case _:
                    await asyncio.sleep(step)

    async def _send(self, request: httpx.Request) -> Result:
        if self._http.is_closed:
            return Closed()
        try:
            return await self._http.send(request)
        except httpx.RequestError as error:
            return error

    async def _send_watched(self, step: Watched) -> Result:
        limit, has_ended = asyncio.timeout(None), asyncio.Event()

        async def watch() -> None:
            # It must end with the request, even if a probe swallows its cancellation.
            while not has_ended.is_set():
                await asyncio.sleep(WATCH_EVERY)
                if await self.run(step.is_replaced()) and not has_ended.is_set():
                    return limit.reschedule(0)

        watcher = asyncio.create_task(watch())
        try:
            async with limit:
                return await self._send(step.request)
        except TimeoutError:
            return Replaced()
        finally:
            has_ended.set()
            watcher.cancel()

    async def _search(self, search: Search) -> None:
        waiting = {asyncio.create_task(self._send(probe)): nth for nth, probe in enumerate(search.probes)}
        try:
            while not search.is_over:
                done, _ = await asyncio.wait(waiting, timeout=search.patience, return_when=asyncio.FIRST_COMPLETED)
                if not done:
                    return
                search.results.update({waiting.pop(task): task.result() for task in done})
        finally:
            for task in waiting:
                task.cancel()
