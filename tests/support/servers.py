"""Real processes on loopback: brokers, NATS servers and the product's own commands."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

import pytest
import tomlkit

ROOT = Path(__file__).parents[2]
STREAMREACH = [sys.executable, "-m", "streamreach"]
PASSWORD = "swordfish-77"
# Below the range of outgoing ports, so that nothing takes a port while its server is down; and apart by process.
_ports = count(12000 + os.getpid() % 60 * 300)


def find(program):
    return shutil.which(program) or shutil.which(program, path="/usr/sbin")


def require(program):
    if not find(program):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return find(program)


def free_port():
    for port in _ports:
        try:
            socket.create_server(("127.0.0.1", port)).close()
            return port
        except OSError:
            continue


def tcp():
    return f"tcp://127.0.0.1:{free_port()}"


def until(condition, seconds=30, what=None):
    end = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < end, f"waited {seconds} s in vain for {what() if what else condition}"
        time.sleep(0.02)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def get(url, headers=None):
    """Status and text."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, headers=headers or {}), timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Process(subprocess.Popen):
    def __init__(self, words, log, **options):
        self.log = log
        with log.open("ab") as file:
            super().__init__(list(map(str, words)), stdout=file, stderr=file, stdin=subprocess.DEVNULL, **options)

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def says(self, text, seconds=120):
        until(lambda: text in self.output or self.poll() is not None, seconds, lambda: f"{text!r} in {self.output}")
        assert text in self.output, self.output
        return self

    def end(self, how=signal.SIGTERM):
        self.send_signal(how)
        return self.wait(30)


class Processes(ExitStack):
    """Starts processes in a folder, and kills those that are left."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._numbers = Path(folder), count()

    def start(self, *words, env=None, **options):
        log = self.folder / f"{next(self._numbers)}.log"
        process = Process(words, log, cwd=self.folder, env=os.environ | (env or {}), **options)
        self.callback(process.end, signal.SIGKILL)
        return process

    def write(self, config, name=None):
        path = self.folder / (name or f"{next(self._numbers)}.toml")
        path.write_text(tomlkit.dumps(config), encoding="utf-8")
        return path

    def streamreach(self, *words, **options):
        return self.start(*STREAMREACH, *words, **options)

    def serve(self, config, *words, **options):
        return self.streamreach("run", self.write(config), *words, **options).says("ready on")


class Relay:
    """A port that passes connections on to another. It can hold back the answers, or put one of its own among them."""

    def __init__(self, processes, target, delay=0.0):
        self.port, self.target, self.delay, self.interjection = free_port(), target, delay, b""
        self.connections = 0
        listener = processes.enter_context(socket.create_server(("127.0.0.1", self.port)))
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", self.target))
                self.connections += 1
                for ends in ((near, far, False), (far, near, True)):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target, answers):
        with source, suppress(OSError):
            while data := source.recv(1 << 20):
                if answers:
                    time.sleep(self.delay)
                    data, self.interjection = data + self.interjection, b""
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)


class Broker:
    def __init__(self, processes, *lines, scheme="mqtt"):
        self.processes, self.port, self.lines = processes, free_port(), lines or ["allow_anonymous true"]
        self.address = f"{scheme}://127.0.0.1:{self.port}"

    def start(self):
        path = self.processes.folder / f"broker-{self.port}.conf"
        if find("mosquitto"):
            user = ["user root"] if os.geteuid() == 0 else []  # it would otherwise lose the right to read its files
            lines = [*user, f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true", "max_queued_messages 200000"]
            path.write_text("\n".join([*lines, *self.lines, ""]))
            self.process = self.processes.start(find("mosquitto"), "-c", path)
        else:
            path.write_text(
                f"listeners: {{default: {{type: tcp, bind: '127.0.0.1:{self.port}'}}}}\n"
                "plugins: {amqtt.plugins.authentication.AnonymousAuthPlugin: {allow_anonymous: true}}\n"
            )
            self.process = self.processes.start(Path(sys.executable).with_name("amqtt"), "-c", path)
        until(lambda: listening(self.port), what=lambda: self.process.output)
        return self

    def restart(self):
        self.process.end(signal.SIGKILL)
        return self.start()


class Nats:
    """Three servers on the config in deploy/cluster, and workers on its fleet config."""

    def __init__(self, processes):
        self.processes, folder = processes, ROOT / "deploy" / "cluster"
        self.ports, routes, self.mqtt = ([free_port() for _ in range(3)] for _ in range(3))
        self.addresses, self.servers = [f"nats://127.0.0.1:{port}" for port in self.ports], []
        shared = {f"ROUTE_{i}": f"nats://route:{PASSWORD}@127.0.0.1:{port}" for i, port in enumerate(routes)}
        for i in range(3):
            listen = {"CLIENT": self.ports[i], "CLUSTER": routes[i], "MQTT": self.mqtt[i]}
            env = {f"{name}_LISTEN": f"127.0.0.1:{port}" for name, port in listen.items()}
            env |= {
                "SERVER_NAME": f"nats-{i}",
                "STORE_DIR": f'"{processes.folder}/nats-{i}"',
                "NATS_PASSWORD": PASSWORD,
            }
            self.servers.append(
                processes.start(find("nats-server"), "--config", folder / "nats.conf", env=env | shared)
            )
        self.kind = Path(shutil.copy(folder / "cart.toml", processes.folder))
        self.config = tomlkit.parse((folder / "fleet.toml").read_text()).unwrap()
        self.config["cluster"]["servers"] = self.addresses
        self.config["http"] = {"port": 0}

    def worker(self, password=PASSWORD, **cluster):
        config = self.config | {"cluster": self.config["cluster"] | cluster}
        return self.processes.streamreach("run", self.processes.write(config), env={"NATS_PASSWORD": password})

    async def connect(self):
        import nats

        async def quiet(error):
            pass

        login = {"user": "streamreach", "password": PASSWORD}
        return await nats.connect(
            self.addresses, **login, max_reconnect_attempts=-1, reconnect_time_wait=0.2, error_cb=quiet
        )
