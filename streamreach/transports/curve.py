"""Keys and access control for ZeroMQ's CURVE."""

import os
from collections.abc import Callable
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from streamreach.errors import ConfigError
from streamreach.formats.configs.endpoints import Endpoint, secret


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key, to be handed out, and STEM.key_secret, which only its owner can read."""
    taken = [path for path in (Path(f"{stem}.key"), Path(f"{stem}.key_secret")) if path.exists()]
    if taken:
        raise ConfigError(f"{taken[0]} exists already; a key is never overwritten")
    mask = os.umask(0o077)
    try:
        public, private = map(Path, zmq.auth.create_certificates(stem.parent, stem.name))
    except OSError as error:
        raise ConfigError(f"cannot write {stem}.key: {error.strerror}") from None
    finally:
        os.umask(mask)
    public.chmod(0o644)
    return public, private


def _checked(key: bytes | None, where: str) -> bytes:
    if key is None or len(key) != 40 or not set(key) <= set(z85.Z85CHARS):
        raise ConfigError(f"{where} does not hold the key that is needed; make keys with `streamreach keygen`")
    return key


def _read_key(path: str, part: int) -> bytes:
    try:
        return _checked(zmq.auth.load_certificate(path)[part], path)
    except (OSError, ValueError, IndexError):
        raise ConfigError(f"cannot read a key from {path}; make keys with `streamreach keygen`") from None


class _Allowed:
    def __init__(self, keys: set[bytes], refused: Callable[[str], None]) -> None:
        self._keys, self._refused = keys, refused

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._keys:
            self._refused("a client whose key is not in allowed_keys was refused")
        return key in self._keys


def secure(socket: zmq.Socket, endpoint: Endpoint, refused: Callable[[str], None]) -> ThreadAuthenticator | None:
    """Turn CURVE on, if the endpoint has keys. A server gets a guard, to be stopped when the socket closes."""
    if endpoint.secret_key_file:
        secret_key = _read_key(endpoint.secret_key_file, 1)
    elif endpoint.secret_key_env:
        secret_key = _checked((secret("secret key", None, endpoint.secret_key_env) or "").encode(), "secret_key_env")
    else:
        return None
    socket.curve_secretkey, socket.curve_publickey = secret_key, zmq.curve_public(secret_key)
    if endpoint.server_key:
        socket.curve_serverkey = _read_key(endpoint.server_key, 0)
        return None
    files = [
        file for name in endpoint.allowed_keys for file in (Path(name).glob("*.key") if Path(name).is_dir() else [name])
    ]
    allowed = _Allowed({_read_key(str(file), 0) for file in files}, refused)
    guard = ThreadAuthenticator(socket.context)
    guard.start()
    guard.configure_curve_callback("*", allowed)
    socket.curve_server = True
    return guard
