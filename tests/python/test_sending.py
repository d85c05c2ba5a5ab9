"""Sends, publishes, receipts and calls."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import onceq
import pytest
from nodes import LossyProxy, Node, eventually


def bodies(node: Node, queue: str) -> list[bytes]:
    return [message.body for message in onceq.Client(node.url).consume(queue, wait=0, prefetch=100)]


def test_it_is_installed_with_its_types_and_the_manual_works_as_written(hq: Node) -> None:
    package = Path(onceq.__file__).parent
    assert "site-packages" in package.parts and (package / "py.typed").exists()
    page = (Path(__file__).parents[2] / "docs/python.md").read_text()
    code = page.split("```python\n")[1].split("```")[0].replace("http://127.0.0.1:7420", hq.url)
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "hq wants 2 apples\nconsumed\n"


@pytest.mark.parametrize("key", ["plain", ' "a\\b" ', "crème, 注文"])
def test_all_of_a_message_arrives_as_it_was_sent(shop: Node, hq: Node, key: str) -> None:
    client, body, headers = onceq.Client(shop.url), bytes(range(256)), {"note": "é & ü"}
    sent = client.send("q@hq", body, key=key, headers=headers, content_type="a/b", group="g&h=+", ttl=timedelta(1))
    other = onceq.Message(body, key=key + "2", headers=headers, content_type="a/b", group="g&h=+")
    again, last = client.send_batch("q@hq", [onceq.Message(body, key=key), other])
    assert (sent.duplicate, again, last.duplicate) == (False, onceq.Sent(sent.id, True), False)
    assert client.receipt(last.id, "delivered").state == "delivered"
    got = [
        (one.id, one.key, one.body, one.sender, one.headers, one.content_type, one.group)
        for one in onceq.Client(hq.url).consume("q", wait=0)
    ]
    alike = (body, "shop", headers, "a/b", "g&h=+")
    assert got == [(sent.id, key, *alike), (last.id, key + "2", *alike)]
    assert client.receipt(sent.id, "consumed").state == "consumed"


def test_a_lost_answer_adds_nothing(hq: Node) -> None:
    proxy = LossyProxy(hq, lambda nth: nth % 2 == 1)
    client = onceq.Client(proxy.url)
    sent = [client.send("q", "1"), *client.send_batch("q", ["2", "3"])]
    assert proxy.answers == 4 and not any(one.duplicate for one in sent)
    got = [(message.id, message.attempt) for message in client.consume("q", wait=0)]
    assert got == [(one.id, 1) for one in sent] and hq.queue("q")["depth"] == 0


def test_each_error_says_whether_anything_may_be_stored(hq: Node) -> None:
    client = onceq.Client(hq.url, retry_for=0.1)
    hq.cli("queue", "set", "q", "--max-depth", "1")
    with pytest.raises(onceq.InDoubt):
        onceq.Client(LossyProxy(hq, lambda _: True).url, retry_for=0.1).send("q", "1")
    for address, code in [("q", "queue_full"), ("q@nobody", "unknown_peer"), ("q/dead?x", "invalid")]:
        with pytest.raises(onceq.Refused) as caught:
            client.send(address, "2")
        assert caught.value.code == code
    with pytest.raises(ValueError, match="header"):
        client.send("other", "2", headers={"a": "b\r\nc: d"})
    with pytest.raises(TypeError, match="json.dumps"):
        client.send("other", {"a": 1})  # type: ignore[arg-type]
    assert bodies(hq, "q") == [b"1"]
    hq.kill()
    with pytest.raises(onceq.Unreachable):
        client.send("q", "3")


def test_a_token_is_sent_and_never_shown(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    secret = "a secret of some length"
    node = Node(tmp_path, "hq", f'tokens.till = {{ secret = "{secret}", allow = ["send"] }}')
    try:
        monkeypatch.setenv("http_proxy", "http://127.0.0.1:9")
        client = onceq.Client(node.url, secret)
        assert client.send("q", "1").id and secret not in repr(vars(client))
        with pytest.raises(onceq.Refused, match="unauthorized"):
            onceq.Client(node.url).send("q", "2")
    finally:
        node.kill()


def test_a_forked_process_may_go_on_with_its_parents_client(hq: Node) -> None:
    client = onceq.Client(hq.url)
    client.send("q", "before")
    child = os.fork()
    is_right = False
    try:
        sent = [client.send_batch("q", ["x"] * (2 if child else 1)) for _ in range(50)]
        is_right = all(len(batch) == (2 if child else 1) for batch in sent)
    finally:
        if not child:
            os._exit(0 if is_right else 1)
    assert is_right and os.waitpid(child, 0)[1] == 0 and hq.queue("q")["depth"] == 151


def test_a_publish_has_a_receipt_for_each_copy(hq: Node) -> None:
    client = onceq.Client(hq.url)
    with pytest.raises(onceq.Refused, match="no_subscribers"):
        client.publish("sales/a b&c", "0")
    assert client.receipt(client.publish("sales/x", "0", allow_none=True).id, "consumed").reason == "no_subscribers"
    hq.cli("subscription", "set", "s", "--topic", "sales/#", "--to", "billing,stock")
    sent = client.publish("sales/a b&c", "1")
    client.publish_batch("sales/x", ["2"])
    got = [(message.topic, message.text) for message in client.consume("billing", wait=0)]
    assert got == [("sales/a b&c", "1"), ("sales/x", "2")]
    copies = {copy.address: copy.state for copy in client.receipt(sent.id).destinations}
    assert copies == {"billing": "consumed", "stock": "delivered"}


def test_a_call_runs_at_most_once(shop: Node, hq: Node) -> None:
    answerer = onceq.Client(hq.url)
    with pytest.raises(onceq.NotRun):
        onceq.Client(shop.url).call("gate@hq", "nobody answers", timeout=0.05)
    proxy = LossyProxy(shop, lambda nth: nth == 3)
    with ThreadPoolExecutor() as pool:
        for nth in range(3):
            outcome = pool.submit(onceq.Client(proxy.url).call, "gate@hq", b"\xff")
            call = answerer.next_call("gate")
            assert call and (call.body, call.sender) == (b"\xff", "shop")
            if nth == 1:
                answerer.fail(call, "it is jammed")
            else:
                answerer.reply(call, "open")
            eventually(outcome.done)
            assert outcome.result() == b"open" if nth == 0 else isinstance(outcome.exception(), onceq.OutcomeUnknown)
    assert proxy.answers == 3 and answerer.next_call("gate", wait=0) is None
