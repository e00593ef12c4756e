"""OPC UA as a source, through asyncua: the login, the variables, and a subscription that is kept alive."""

import asyncio
import contextlib
import logging
import re
from pathlib import Path
from typing import Any

from streamreach.errors import ConfigError, TransportError
from streamreach.formats.configs.endpoints import Source, secret
from streamreach.transports.base import Inbox, Link, alongside

try:
    from asyncua import Client, ua
    from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
    from asyncua.crypto.uacrypto import CertProperties, x509_from_der
    from cryptography import x509

    from streamreach.transports.opcua_values import QUEUE, Item, Timed, Values
except ImportError:
    raise ConfigError('opcua needs the "opcua" extra: pip install ".[opcua]" in a clone') from None

NODE_ID = re.compile(r"(nsu?=[^;]+;)?[isgb]=.+")
GRACE = 0.5  # seconds by which a publish response may be overdue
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


def _loaded(path: str) -> CertProperties:
    """The library would tell PEM from DER by the file's name."""
    data = Path(path).read_bytes()
    return CertProperties(data, "pem" if b"-----BEGIN" in data else "der")


def _certificate(path: str) -> x509.Certificate:
    data = Path(path).read_bytes()
    return (x509.load_pem_x509_certificate if b"-----BEGIN" in data else x509.load_der_x509_certificate)(data)


def _application_uri(certificate: x509.Certificate) -> str:
    """A server checks that the client gives the one in its certificate."""
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return str(names.get_values_for_type(x509.UniformResourceIdentifier)[0])


async def _children(node: Any) -> dict[str, Any]:
    return {child.BrowseName.Name: child for child in await node.get_children_descriptions()}


async def _found(client: Client, name: str) -> Any:
    """Find a node by its id, or by the browse names on the way from Objects."""
    if NODE_ID.fullmatch(name):
        uri, _, rest = name.removeprefix("nsu=").partition(";")
        return client.get_node(
            f"ns={await client.get_namespace_index(uri)};{rest}" if name.startswith("nsu=") else name
        )
    node = client.nodes.objects
    for step in name.strip("/").removeprefix("Objects/").split("/"):
        children = await _children(node)
        child = children.get(step) or children.get(re.sub(r"^\d+:", "", step))
        if not child:
            raise ConfigError(f"the OPC UA path {name!r} has no {step!r}; there are {', '.join(list(children)[:20])}")
        node = client.get_node(child.NodeId)
    return node


async def _variables(client: Client) -> list[str]:
    paths, folders = list[str](), [("", client.nodes.objects)]
    for path, folder in folders:
        for name, child in (await _children(folder)).items():
            if child.NodeId.NamespaceIndex and len(paths) + len(folders) < BROWSED and "/" not in name:
                if child.NodeClass == ua.NodeClass.Variable:
                    paths.append(path + name)
                elif child.NodeClass == ua.NodeClass.Object:
                    folders.append((f"{path}{name}/", client.get_node(child.NodeId)))
    return paths


async def _next(responses: asyncio.Queue[Any], patience: float) -> Any:
    for seconds in (patience, 0.1):  # once more, as it may be this process that stood still
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                return await responses.get()
    raise ConnectionError(f"the subscription has sent nothing for {patience:.2g} s, not even a keep-alive")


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
        if self._password and not endpoint.cert_file:
            self._warn_of_password("give cert_file, key_file and ca_file")

    async def _client(self) -> Client:
        endpoint, client = self._endpoint, Client(self.address, timeout=3)
        if endpoint.username:
            client.set_user(endpoint.username)
            client.set_password(self._password or "")
        if endpoint.cert_file and endpoint.key_file and endpoint.ca_file:
            try:
                client.application_uri = _application_uri(_certificate(endpoint.cert_file))
                ours, key, theirs = map(_loaded, (endpoint.cert_file, endpoint.key_file, endpoint.ca_file))
                await client.set_security(SecurityPolicyBasic256Sha256, ours, key, None, theirs)
            except (OSError, ValueError, TypeError, IndexError, x509.ExtensionNotFound) as error:
                raise ConfigError(
                    f"cannot load {endpoint.cert_file}, {endpoint.key_file} and {endpoint.ca_file}: {error}"
                ) from None
        return client

    async def _connect(self, client: Client) -> None:
        """A server cannot read what is encrypted for another, and may say nothing. So certificates are compared."""
        path = self._endpoint.ca_file
        if path:
            try:
                offered = await Client(self.address, timeout=1).connect_and_get_server_endpoints()
            except Exception:  # it need not answer on an open channel
                offered = []
            theirs = [x509_from_der(server.ServerCertificate) for server in offered if server.ServerCertificate]
            if theirs and _certificate(path) not in theirs:
                raise ConnectionError(f"the server's certificate is not the one in {path}")
            try:
                await client.connect()
            except (TimeoutError, ConnectionError):
                if not theirs:
                    raise
                raise ConnectionError(
                    "the server answers, but not on a secure channel; it must trust cert_file, and key_file must fit"
                ) from None
        else:
            await client.connect()

    async def run(self) -> None:
        trusted = False
        while True:
            client = await self._client()
            try:
                await self._connect(client)
                responses = asyncio.Queue[Any]()
                values, patience = await self._subscribe(client, responses)
                trusted = True
                self._connected()
                try:
                    async with alongside(self._watch_state(client)):
                        while True:
                            self._deliver(values.take(await _next(responses, patience)))
                except Exception:
                    self._deliver(values.ended())
                    raise
            except ConfigError as error:
                if not trusted:
                    raise
                self._lost(str(error))
            except Exception as error:  # the library raises many kinds for a lost connection
                if not trusted and any(word in str(error) for word in REFUSALS):
                    raise TransportError(f"{self.address} refused the connection, or is not trusted: {error}") from None
                self._lost(str(error) or "the server does not answer")
            finally:
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(client.disconnect(), 1)
            await asyncio.sleep(0.5)

    def _deliver(self, values: list[Timed]) -> None:
        for t, name, document in values:
            self._inbox.deliver(name, document | {"t": t})

    async def _subscribe(self, client: Client, responses: asyncio.Queue[Any]) -> tuple[Values, float]:
        """Subscribe, and return also how long a response may take.

        The library's subscription hides keep-alives and what was granted.
        """
        names = await _variables(client) if self._nodes == ["#"] else self._nodes
        wanted = ua.CreateSubscriptionParameters()
        wanted.RequestedPublishingInterval, wanted.PublishingEnabled = 1000 * self._pace, True
        wanted.RequestedMaxKeepAliveCount, wanted.RequestedLifetimeCount = 1, 10_000
        granted = await client.uaclient.create_subscription(wanted, responses.put_nowait)
        items = [await self._monitor(client, granted.SubscriptionId, name, at) for at, name in enumerate(names)]
        publishing = granted.RevisedPublishingInterval / 1000
        values = Values(items, publishing, self._period, self._warn)
        return values, 1.5 * publishing * max(granted.RevisedMaxKeepAliveCount, 1) + GRACE

    async def _monitor(self, client: Client, subscription: int, name: str, handle: int) -> Item:
        request, wanted = ua.MonitoredItemCreateRequest(), ua.CreateMonitoredItemsParameters()
        request.MonitoringMode, request.ItemToMonitor.AttributeId = ua.MonitoringMode.Reporting, ua.AttributeIds.Value
        terms = request.RequestedParameters
        terms.ClientHandle, terms.SamplingInterval = handle, 1000 * self._pace
        terms.QueueSize, terms.DiscardOldest = QUEUE, True
        wanted.SubscriptionId, wanted.ItemsToCreate = subscription, [request]
        wanted.TimestampsToReturn = ua.TimestampsToReturn.Both
        try:
            request.ItemToMonitor.NodeId = (await _found(client, name)).nodeid
            (granted,) = await client.uaclient.create_monitored_items(wanted)
            granted.StatusCode.check()
        except (ua.UaStatusCodeError, ua.UaStringParsingError, ValueError) as error:
            raise ConfigError(f"{self.address} has no variable {name!r} to read: {error}") from None
        return Item(name, max(granted.RevisedSamplingInterval, 0) / 1000, max(granted.RevisedQueueSize, 1))

    async def _watch_state(self, client: Client) -> None:
        """A server that is suspended keeps its subscriptions alive, but has no new values."""
        state = client.get_node(ua.ObjectIds.Server_ServerStatus_State)
        while await state.read_value() == ua.ServerState.Running:
            await asyncio.sleep(self._pace)
        raise ConnectionError("the server is not running")
