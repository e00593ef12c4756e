"""The sections of a config that say where data come from and go to."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, ValidationError, ValidationInfo, model_validator

from streamreach.errors import ConfigError
from streamreach.monitor.sections import Name, Positive, Section, Topic

Checked = TypeVar("Checked", bound=Section)
LOGIN = {"username", "password_file", "password_env", "ca_file", "cert_file", "key_file"}
KEYS = {  # that apply to some transports only
    "zmq": {"socket", "connect", "secret_key_file", "secret_key_env", "allowed_keys", "server_key", "topic"},
    "mqtt": LOGIN | {"qos", "client_id", "topic"},
    "ros2": {"use_sim_time", "frame_id", "markers", "max_age", "topic"},
    "opcua": LOGIN,
}
SCHEMES = {"zmq": ("tcp", "ipc"), "mqtt": ("mqtt", "mqtts"), "opcua": ("opc.tcp",)}
MAY_HOLD_SECRETS = ("source", "sink", "cluster", "option")


def _beside_config(path: str, info: ValidationInfo) -> str:
    if not path or "\0" in path:
        raise ValueError("this is not a path")
    return str((info.context or Path()) / os.path.expanduser(path))  # noqa: PTH111 (never raises)


File = Annotated[str, AfterValidator(_beside_config)]


def validated(kind: type[Checked], data: Any, where: str, folder: Path | None = None) -> Checked:
    """Return `data` as a section, or raise a ConfigError that names each wrong key.

    Paths are taken relative to `folder`.
    """
    try:
        return kind.model_validate(data, context=folder)
    except ValidationError as failure:
        faults: dict[str, str] = {}
        for error in sorted(failure.errors(), key=lambda error: -len(error["loc"])):
            parts = [
                p
                for p in error["loc"]
                if isinstance(p, int) or not ("[" in p or p.startswith("constrained-") or p in ("str", "float", "int"))
            ]
            key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
            text = "is missing" if error["type"] == "missing" else error["msg"].removeprefix("Value error, ")
            text = (
                text.replace("Input should", "should").replace("a valid dictionary", "a table").split(" or instance")[0]
            )
            if error["type"] == "list_type" and isinstance(error["input"], dict) and len(parts) == 1:
                text = f"write [[{key}]], with double brackets"
            if isinstance(error["input"], str | int | float) and not (key or where).startswith(MAY_HOLD_SECRETS):
                text += f" (found {str(error['input'])[:40]!r})"
            if not any(other.startswith((f"{key}[", f"{key}.")) for other in faults):
                faults.setdefault(key, text)
        listed = [f"{key}: {text}" if key else text for key, text in faults.items()]
        raise ConfigError(f"{where}: {'; '.join(listed[:5])}") from None


def check_address(address: str, schemes: tuple[str, ...]) -> None:
    """The address is never quoted in the error, as it may hold a password."""
    if "@" in address and not address.startswith("ipc://"):
        raise ValueError("an address must not hold a user or password; use username and password_file or password_env")
    parts = urlsplit(address)
    if parts.scheme not in schemes or not address.isprintable():
        raise ValueError(f"the address must start with {' or '.join(scheme + '://' for scheme in schemes)}")
    try:
        usable = parts.scheme == "ipc" or (parts.hostname and (parts.port or parts.scheme != "tcp"))
    except ValueError:
        usable = False
    if not usable:
        raise ValueError(f"the address needs a host and a port, as in {schemes[0]}://127.0.0.1:5555")


def secret(what: str, file: str | None, variable: str | None) -> str | None:
    if variable is not None:
        if not os.environ.get(variable):
            raise ConfigError(f"the environment variable that should hold the {what} is not set")
        return os.environ[variable]
    try:
        return None if file is None else Path(file).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise ConfigError(
            f"cannot read the {what} from {file}: {getattr(error, 'strerror', 'it is not text')}"
        ) from None


class Login(Section):
    username: str | None = None
    password_file: File | None = None
    password_env: str | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.password_file or self.password_env) and not self.username:
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self


class Endpoint(Login):
    zmq: str | None = None
    mqtt: str | None = None
    ros2: Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$", max_length=200)] | None = None
    opcua: str | None = None
    connect: bool = False
    qos: Literal[0, 1] | None = None
    client_id: Name | None = None
    secret_key_file: File | None = None
    secret_key_env: str | None = None
    allowed_keys: list[File] = []
    server_key: File | None = None

    @model_validator(mode="after")
    def _one_transport(self) -> Self:
        given = [name for name in KEYS if getattr(self, name) is not None]
        if len(given) != 1:
            raise ValueError("give one of zmq, mqtt, ros2 and opcua")
        if given != ["ros2"]:
            check_address(self.address, SCHEMES[given[0]])
        stray = self.model_fields_set & set().union(*KEYS.values()) - KEYS[given[0]]
        if stray:
            raise ValueError(f"{min(stray)} does not apply to {given[0]}")
        if self.opcua and not bool(self.ca_file) == bool(self.cert_file) == bool(self.key_file):
            raise ValueError("give cert_file and key_file of this client, and as ca_file the server's certificate")
        if self.mqtt and (self.ca_file or self.cert_file) and not self.address.startswith("mqtts"):
            raise ValueError("certificates need an address that starts with mqtts://")
        if bool(self.secret_key_file or self.secret_key_env) != bool(self.allowed_keys or self.server_key):
            raise ValueError("CURVE needs a secret key, with allowed_keys on the server or server_key on the client")
        return self

    @property
    def address(self) -> str:
        return self.zmq or self.mqtt or self.opcua or f"ROS 2 node {self.ros2}"

    @property
    def local_address(self) -> str:
        """Return where a client on the same machine finds it."""
        return self.address.replace("//*:", "//127.0.0.1:").replace("//0.0.0.0:", "//127.0.0.1:")


class Source(Endpoint):
    socket: Literal["pull", "sub"] = "pull"
    topic: Topic | list[Topic] | None = None
    use_sim_time: bool = False


class Sink(Endpoint):
    format: Literal["msgpack", "json"] = "msgpack"
    sets: bool = True
    frame_id: str = "map"
    markers: list[str] | None = Field(None, max_length=3)
    max_age: Positive | None = None

    @model_validator(mode="after")
    def _can_send(self) -> Self:
        if self.opcua:
            raise ValueError("OPC UA is a source only")
        return self

    @property
    def encoding(self) -> str:
        return "json" if self.ros2 else self.format


def dial(address: str, **options: Any) -> Source:
    """Return the endpoint by which a client reaches an address."""
    if address != "ros2" and not address.startswith(("tcp://", "ipc://", "mqtt://", "mqtts://")):
        raise ConfigError("the address must start with tcp://, ipc://, mqtt:// or mqtts://, or be ros2")
    transport = {"mqtt": address} if address.startswith("mqtt") else {"zmq": address, "connect": True, "socket": "sub"}
    transport = {"ros2": f"streamreach_client_{os.getpid()}"} if address == "ros2" else transport
    given = {key: os.fspath(v) if isinstance(v, Path) else v for key, v in options.items() if v is not None}
    return validated(Source, transport | given, "options")


class State(Section):
    path: File


class Http(Section):
    host: str = "127.0.0.1"
    port: int = Field(8050, ge=0, le=65535)


class Cluster(Login):
    servers: list[str] = Field(min_length=1)
    partitions: int = Field(ge=1, le=4096)
    replicas: int = Field(3, ge=1, le=5)
    lease: float = Field(3.0, ge=0.5, le=600)
    checkpoint: float = Field(1.0, ge=0.05, le=3600)
    retention: float = Field(3600.0, ge=120, le=1e9)
    format: Literal["msgpack", "json"] = "msgpack"
    sets: bool = True

    @model_validator(mode="after")
    def _addresses(self) -> Self:
        for server in self.servers:
            check_address(server, ("nats", "tls"))
        if (self.ca_file or self.cert_file) and not all(server.startswith("tls") for server in self.servers):
            raise ValueError("certificates need addresses that start with tls://")
        return self


class Wiring(Section):
    source: list[Source] = Field([], max_length=32)
    sink: list[Sink] = Field([], max_length=32)
    state: State | None = None
    http: Http | None = None


class Fleet(Section):
    name: Name = "fleet"
    max_plants: int = Field(1000, ge=1, le=1_000_000)


class Kind(Section):
    match: Name
    config: File


class FleetConfig(Wiring):
    fleet: Fleet
    kind: list[Kind] = Field(min_length=1, max_length=10_000)
    cluster: Cluster | None = None

    @model_validator(mode="after")
    def _one_home(self) -> Self:
        if self.cluster and (self.source or self.sink or self.state):
            raise ValueError(
                "with [cluster], samples, forecasts and state go through NATS; remove source, sink and state"
            )
        return self
