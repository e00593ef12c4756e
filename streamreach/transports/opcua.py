"""OPC UA as a source, through asyncua.

A subscription sends nothing for a value that stays the same. So while the server answers that it is running, each quiet
value is delivered again, on the clock of the source stamps. When the server is silent, so is this.
"""

import asyncio
import contextlib
import logging
import re
import time
from datetime import UTC
from pathlib import Path
from typing import Any

from streamreach.errors import ConfigError, TransportError
from streamreach.formats.configs.endpoints import Source, secret
from streamreach.formats.messages.payloads import BAD, BARE, Document
from streamreach.transports.base import Inbox, Link

try:
    from asyncua import Client, ua
    from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
    from cryptography import x509
except ImportError:
    raise ConfigError('opcua needs the "opcua" extra: pip install ".[opcua]" in a clone') from None

NODE_ID = re.compile(r"(nsu?=[^;]+;)?[isgb]=.+")
QUIET = 1.25  # periods without a change, after which a value is delivered again
BROWSED = 200  # most variables that the filter "#" finds
REFUSALS = (
    "BadUserAccessDenied",
    "BadIdentityToken",
    "BadSecurity",
    "BadCertificate",
    "No matching endpoints",
    "certificate",
)
logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # its lines say again what ours do


def _application_uri(path: str) -> str:
    """A server checks that the client gives the one in its certificate."""
    data = Path(path).read_bytes()
    certificate = (x509.load_pem_x509_certificate if b"-----BEGIN" in data else x509.load_der_x509_certificate)(data)
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return str(names.get_values_for_type(x509.UniformResourceIdentifier)[0])


async def _children(node: Any) -> dict[str, Any]:
    return {own.BrowseName.Name: own for own in await node.get_children_descriptions()}


async def _found(client: Client, name: str) -> Any:
    """By its id, or by the browse names on the way from Objects."""
    if NODE_ID.fullmatch(name):
        uri, _, rest = name.removeprefix("nsu=").partition(";")
        return client.get_node(
            f"ns={await client.get_namespace_index(uri)};{rest}" if name.startswith("nsu=") else name
        )
    node = client.nodes.objects
    for step in name.strip("/").removeprefix("Objects/").split("/"):
        children = await _children(node)
        if not (child := children.get(step) or children.get(re.sub(r"^\d+:", "", step))):
            raise ConfigError(f"the OPC UA path {name!r} has no {step!r}; there are {', '.join(list(children)[:20])}")
        node = client.get_node(child.NodeId)
    return node


async def _variables(client: Client) -> list[str]:
    paths, folders = list[str](), [("", client.nodes.objects)]
    for path, folder in folders:
        for name, own in (await _children(folder)).items():
            if own.NodeId.NamespaceIndex and len(paths) + len(folders) < BROWSED and "/" not in name:
                if own.NodeClass == ua.NodeClass.Variable:
                    paths.append(path + name)
                elif own.NodeClass == ua.NodeClass.Object:
                    folders.append((f"{path}{name}/", client.get_node(own.NodeId)))
    return paths


class OpcUaSource(Link):
    def __init__(self, endpoint: Source, nodes: list[str], inbox: Inbox, period: float) -> None:
        super().__init__(endpoint.address)
        if not nodes:
            raise ConfigError(
                'an OPC UA source needs nodes under [stream.fields], as in level = { node = "Tank/Level" }'
            )
        self._endpoint, self._nodes, self._inbox, self._period = endpoint, nodes, inbox, period
        self._password = secret("password", endpoint.password_file, endpoint.password_env)
        self._pace = min(max(period / 4, 0.005), 0.02 if nodes == ["#"] else 1.0)
        self._names: dict[Any, list[str]] = {}  # by node id
        self._latest: dict[str, tuple[Document, float]] = {}  # by name, with when it last changed
        self._offset = 0.0  # from our clock to that of the source stamps

    async def _client(self) -> Client:
        own, client = self._endpoint, Client(self.address, timeout=3)
        if own.username:
            client.set_user(own.username)
            client.set_password(self._password or "")
        if own.cert_file and own.key_file:
            try:
                client.application_uri = _application_uri(own.cert_file)
                await client.set_security(SecurityPolicyBasic256Sha256, own.cert_file, own.key_file, None, own.ca_file)
            except (OSError, ValueError, IndexError, x509.ExtensionNotFound) as error:
                raise ConfigError(f"cannot load {own.cert_file}, {own.key_file} and {own.ca_file}: {error}") from None
        return client

    async def run(self) -> None:
        trusted = False
        while True:
            client = await self._client()
            try:
                await client.connect()
                await self._subscribe(client)
                trusted = True
                self._connected()
                await self._confirm(client)
            except ConfigError as error:
                if not trusted:
                    raise
                self._lost(str(error))
            except Exception as error:  # the library raises many kinds for a lost connection
                if not trusted and any(word in str(error) for word in REFUSALS):
                    raise TransportError(f"{self.address} refused the connection, or is not trusted: {error}") from None
                self._lost(str(error) or "the server does not answer")
            finally:
                for name in self._latest:  # an input may change unseen from now on
                    self._inbox.deliver(name, {BAD: True, "t": time.time() + self._offset})
                self._latest.clear()
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(client.disconnect(), 1)
            await asyncio.sleep(0.5)

    async def _subscribe(self, client: Client) -> None:
        self._names = {}
        subscription: Any = await client.create_subscription(1000 * self._pace, self)
        for name in await _variables(client) if self._nodes == ["#"] else self._nodes:
            try:
                node = await _found(client, name)
                self._names.setdefault(node.nodeid, []).append(name)
                await subscription.subscribe_data_change(node, queuesize=1000, sampling_interval=1000 * self._pace)
            except (ua.UaStatusCodeError, ua.UaStringParsingError, ValueError) as error:
                raise ConfigError(f"{self.address} has no variable {name!r} to read: {error}") from None

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        """asyncua calls this. A first value may be hours old, so its stamp is not used."""
        reading, now = data.monitored_item.Value, time.time()
        stamp = reading.SourceTimestamp and reading.SourceTimestamp.replace(tzinfo=UTC).timestamp()
        for name in self._names.get(node.nodeid, ()):
            document = {BARE: value} if reading.StatusCode is None or reading.StatusCode.is_good() else {BAD: True}
            if stamp and name in self._latest:
                self._offset = stamp - now
            self._inbox.deliver(name, document | {"t": stamp if stamp and name in self._latest else now + self._offset})
            self._latest[name] = document, now

    async def _confirm(self, client: Client) -> None:
        state = client.get_node(ua.ObjectIds.Server_ServerStatus_State)
        while True:
            asked = time.time()
            if await state.read_value() != ua.ServerState.Running:
                raise ConnectionError("the server is not running")
            for name, (document, changed) in list(self._latest.items()):
                if asked - changed > QUIET * self._period:  # dated before any change that is still on its way
                    self._inbox.deliver(name, document | {"t": asked + self._offset - self._pace})
            await asyncio.sleep(self._pace)
