"""Paho's client, as a device would use it, while the nodes are killed."""

import random
import socket
import threading
from pathlib import Path

import pytest
from nodes import Node, eventually, free_port
from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

KILLS = 12
PER_KILL = 150


def device(client_id: str, port: int, version: MQTTProtocolVersion) -> Client:
    """It has a lasting session, and connects again by itself."""
    is_v5 = version == MQTTv5
    client = Client(CallbackAPIVersion.VERSION2, client_id, None if is_v5 else False, protocol=version)
    client.reconnect_delay_set(1, 1)
    if is_v5:
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.SessionExpiryInterval = 3600
        client.connect("127.0.0.1", port, clean_start=False, properties=properties)
    else:
        client.connect("127.0.0.1", port)
    client.loop_start()
    return client


@pytest.mark.parametrize("version", [MQTTv311, MQTTv5])
def test_each_message_arrives_once_and_in_order_though_edge_and_hub_are_killed(
    tmp_path: Path, version: MQTTProtocolVersion
) -> None:
    edge_port, hub_port = free_port(socket.SOCK_STREAM), free_port(socket.SOCK_STREAM)
    onward = 'subscriptions.up = { topic = "#", to = ["@hub"] }'
    edge = Node(tmp_path, "edge", f'mqtt.listen = "127.0.0.1:{edge_port}"\n{onward}')
    hub = Node(tmp_path, "hub", f'mqtt.listen = "127.0.0.1:{hub_port}"')
    sensor, screen = device("sensor", edge_port, version), device("screen", hub_port, version)
    got: list[int] = []
    subscribed = threading.Event()

    def take(_client: Client, _data: object, message: MQTTMessage) -> None:
        got.append(int(message.payload))

    try:
        edge.cli("peer", "join", hub.cli("peer", "invite", "edge"))
        screen.on_message, screen.on_subscribe = take, lambda *_: subscribed.set()
        screen.subscribe("line/#", qos=2)
        eventually(subscribed.is_set)
        for first in range(0, KILLS * PER_KILL, PER_KILL):
            eventually(lambda: sensor.is_connected() and screen.is_connected())
            sent = [sensor.publish("line/1", number, qos=2) for number in range(first, first + PER_KILL)]
            # Each kill falls among exchanges that are under way.
            victim, count = random.choice([edge, hub]), random.randrange(PER_KILL // 2)
            if victim is edge:
                sent[count].wait_for_publish(90)
            else:
                eventually(lambda: len(got) > first + count)  # noqa: B023
            victim.crash()
            eventually(lambda: len(got) >= first + PER_KILL)  # noqa: B023
        sensor.publish("line/1", KILLS * PER_KILL, qos=2)
        eventually(lambda: got[-1] == KILLS * PER_KILL)
        assert got == list(range(KILLS * PER_KILL + 1))
    finally:
        for client in (sensor, screen):
            client.disconnect()
            client.loop_stop()
        edge.kill()
        hub.kill()
