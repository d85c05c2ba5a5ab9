"""Both clients, given the two processes of a node."""

import asyncio
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from threading import Thread
from typing import Any

import onceq
import pytest
from nodes import PATIENCE, LossyProxy, Node, eventually
from pairs import Pair, Postgres

both_clients = pytest.mark.parametrize("is_async", [False, True])


class AnyClient:
    """Starts the methods of either client in the background, so that one test serves both."""

    def __init__(self, is_async: bool, url: str, retry_for: float = PATIENCE) -> None:
        self._client = (onceq.AsyncClient if is_async else onceq.Client)(url, retry_for=retry_for)
        self._loop = asyncio.new_event_loop() if is_async else None
        if self._loop:
            Thread(target=self._loop.run_forever, daemon=True).start()

    def start(self, method: str, *words: object, **options: object) -> Future[Any]:
        if self._loop:
            return asyncio.run_coroutine_threadsafe(getattr(self._client, method)(*words, **options), self._loop)
        outcome: Future[Any] = Future()

        def work() -> None:
            try:
                outcome.set_result(getattr(self._client, method)(*words, **options))
            except BaseException as error:  # noqa: BLE001 (the test looks at it)
                outcome.set_exception(error)

        Thread(target=work, daemon=True).start()
        return outcome

    def do(self, method: str, *words: object, **options: object) -> Any:
        return self.start(method, *words, **options).result(PATIENCE)


class Done(BaseException):
    """Ends a loop that has no end."""


@contextmanager
def frozen(process: Node) -> Iterator[None]:
    process.process.send_signal(signal.SIGSTOP)
    yield
    process.process.send_signal(signal.SIGCONT)


@contextmanager
def wiped(process: Node) -> Iterator[None]:
    process.kill()
    shutil.rmtree(process.config.with_suffix(""))
    yield
    process.start()


@contextmanager
def stopped(process: Node) -> Iterator[None]:
    process.process.terminate()
    assert process.process.wait() == 0
    yield
    process.start()


def test_commas_part_urls_but_not_a_path(hq: Node, monkeypatch: pytest.MonkeyPatch) -> None:
    for urls in (f"{hq.url},", f"{hq.url},ftp://127.0.0.1"):
        with pytest.raises(ValueError, match="URL"):
            onceq.Client(urls)
    with pytest.raises(onceq.Refused, match="/a,b/v1/"):
        onceq.Client(f"{hq.url}/a,b").send("q", "1")
    monkeypatch.setenv("ONCEQ_URL", f"{hq.url}/a,b,{hq.url}/v1/")
    assert onceq.Client().send("q", "2").id and hq.queue("q")["depth"] == 1


@both_clients
def test_with_no_active_process_nothing_is_in_doubt(pair: Pair, postgres: Postgres, is_async: bool) -> None:
    active, standby = pair.roles()
    client = AnyClient(is_async, pair.urls, retry_for=0.2)
    client.do("send", "q", "1")

    def is_refused(client: AnyClient) -> None:
        with pytest.raises(onceq.Refused) as caught:
            client.do("send", "q", "never")
        assert caught.value.code == "standby"
        with pytest.raises(onceq.NotRun, match="standby"):
            client.do("call", "gate", "never")

    is_refused(AnyClient(is_async, standby.url, retry_for=0.2))
    postgres.stop()
    eventually(lambda: not active.is_healthy())
    is_refused(client)
    with frozen(active), frozen(standby), pytest.raises(onceq.NotRun, match="no process is active"):
        client.do("call", "gate", "never")
    sending = AnyClient(is_async, pair.urls).start("send", "q", "2")
    postgres.start()
    sending.result(PATIENCE)
    assert [message.text for message in onceq.Client(pair.urls).consume("q", wait=0)] == ["1", "2"]


@both_clients
def test_a_request_leaves_a_frozen_process_once_the_other_has_taken_over(
    pair: Pair, is_async: bool, caplog: pytest.LogCaptureFixture
) -> None:
    active, standby = pair.roles()
    client = AnyClient(is_async, pair.urls)
    client.do("send", "q", "1")
    with frozen(active):
        assert not client.do("send", "q", "2").duplicate
        assert "another process has taken over" in caplog.text
        AnyClient(is_async, f"{active.url},{standby.url}").do("send", "q", "3")
    pair.roles()
    assert [message.text for message in onceq.Client(pair.urls).consume("q", wait=0)] == ["1", "2", "3"]


@both_clients
def test_a_send_whose_answer_is_lost_is_known_to_the_next_active_process(pair: Pair, is_async: bool) -> None:
    active, standby = pair.roles()

    def dies_before_answering(nth: int) -> bool:
        # The first answer is to the probe.
        if nth == 2:
            active.kill()
        return nth == 2

    sent = AnyClient(is_async, f"{LossyProxy(active, dies_before_answering).url},{standby.url}").do("send", "q", "1")
    assert active.process.poll() is not None
    assert [message.id for message in onceq.Client(standby.url).consume("q", wait=0)] == [sent.id]


@both_clients
def test_a_call_follows_a_takeover_only_if_it_has_not_run(pair: Pair, is_async: bool) -> None:
    active, standby = pair.roles()
    caller, stale_caller = AnyClient(is_async, pair.urls), AnyClient(is_async, pair.urls)
    stale_caller.do("send", "q", "it now knows the active process")
    taken = caller.start("call", "gate", "first", timeout=10 * PATIENCE)
    assert onceq.Client(active.url).next_call("gate", PATIENCE)
    with frozen(active), pytest.raises(onceq.OutcomeUnknown, match="taken over"):
        taken.result(PATIENCE)

    assert pair.roles() == (standby, active)
    refused_at_first = stale_caller.start("call", "gate", "second", timeout=PATIENCE)
    answerer = onceq.Client(pair.urls)
    call = answerer.next_call("gate", PATIENCE)
    assert call and call.body == b"second"
    answerer.reply(call, "open")
    assert refused_at_first.result(PATIENCE) == b"open" and answerer.next_call("gate", wait=0) is None

    with pytest.raises(onceq.NotRun) as caught:
        caller.do("call", "gate", "nobody answers", timeout=0.5)
    assert isinstance(caught.value.__cause__, onceq.Refused)


@both_clients
def test_a_consumer_loop_lives_through_takeovers(pair: Pair, is_async: bool) -> None:
    seen: list[tuple[str, int]] = []
    sent: list[str] = []
    producer = onceq.Client(pair.urls, retry_for=PATIENCE)

    def work(message: onceq.Delivery | onceq.AsyncDelivery) -> None:
        if message.text == "end":
            raise Done
        seen.append((message.text, message.attempt))

    def send(count: int) -> None:
        bodies = [str(number) for number in range(len(sent), len(sent) + count)]
        producer.send_batch("q", bodies)
        sent.extend(bodies)

    def have_seen(count: int) -> Callable[[], bool]:
        return lambda: len(seen) >= count or loop.done()

    loop = AnyClient(is_async, pair.urls, retry_for=0).start("handle", "q", work, lease=PATIENCE, prefetch=10)
    send(1)
    # It is waiting for a message at the first fault, and is at work at the others.
    for fault, backlog in [(frozen, 0), (wiped, 100), (stopped, 100)]:
        active, _ = pair.roles()
        send(backlog)
        eventually(have_seen(len(sent) - backlog * 9 // 10))
        with fault(active):
            send(10)
            eventually(have_seen(len(sent)))
    producer.send("q", "end")
    assert isinstance(loop.exception(PATIENCE), Done)
    assert seen == [(body, 1) for body in sent]


def test_a_program_that_ends_within_its_loop_gives_its_message_back(pair: Pair) -> None:
    onceq.Client(pair.urls).send("q", "1")
    program = f"import onceq; loop = onceq.Client({pair.urls!r}).consume('q', lease=3600); print(next(loop).text)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True, timeout=PATIENCE) == "1\n"
    assert pair.roles()[0].queue("q")["leased"] == 0
