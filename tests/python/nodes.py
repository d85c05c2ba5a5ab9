"""Real nodes, and a proxy that loses their answers."""

import json
import os
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

PATIENCE = 90


def eventually(holds: Callable[[], object]) -> None:
    end = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < end, "it never came true"
        time.sleep(0.005)


def free_port(kind: socket.SocketKind) -> int:
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


class Node:
    def __init__(self, folder: Path, name: str, settings: str = "", key_file: Path | None = None) -> None:
        folder.mkdir(exist_ok=True)
        key = f', key_file = "{key_file}"' if key_file else ""
        self.port, self.config = free_port(socket.SOCK_STREAM), folder / f"{name}.toml"
        self.url = f"http://127.0.0.1:{self.port}"
        self.config.write_text(
            f'node = {{ name = "{name}", data_dir = "{name}"{key} }}\nhttp.listen = "127.0.0.1:{self.port}"\n'
            f'link.listen = "127.0.0.1:{free_port(socket.SOCK_DGRAM)}"\n{settings}'
        )
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen([os.environ["ONCEQ_BINARY"], "serve", "--config", self.config])
        eventually(lambda: self.is_healthy("--or-standby"))

    def is_healthy(self, *flags: str) -> bool:
        command = [os.environ["ONCEQ_BINARY"], "--url", self.url, "health", *flags]
        return subprocess.run(command, check=False, capture_output=True).returncode == 0

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def crash(self) -> None:
        self.kill()
        self.start()

    def cli(self, *words: str) -> str:
        command = [os.environ["ONCEQ_BINARY"], "--url", self.url, *words]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

    def queue(self, address: str) -> Any:
        return json.loads(self.cli("queue", "show", address, "--json"))


class LossyProxy:
    """Passes every request on, but hangs up in place of each answer for which `loses` says so."""

    def __init__(self, node: Node, loses: Callable[[int], bool]) -> None:
        self.answers, self._loses, self._port = 0, loses, node.port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            client = self._listener.accept()[0]
            try:
                node = socket.create_connection(("127.0.0.1", self._port))
            except ConnectionRefusedError:
                client.close()
                continue
            for ends in ((client, node, False), (node, client, True)):
                threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source: socket.socket, sink: socket.socket, has_answers: bool) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if has_answers and data.startswith(b"HTTP/1.1 "):
                    self.answers += 1
                    if self._loses(self.answers):
                        break
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)
