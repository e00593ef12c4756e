"""ROS 2, through the rclpy of the user's own ROS: the node, and the source."""

import asyncio
import re
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, cast

from streamreach.errors import ConfigError, TransportError
from streamreach.formats.configs.endpoints import Source
from streamreach.formats.messages.payloads import BARE
from streamreach.formats.signals.fields import RECEIVED
from streamreach.transports import ROS_ARGUMENTS
from streamreach.transports.base import Inbox, Link, Sender

try:
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.parameter import Parameter
    from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
    from rclpy.signals import SignalHandlerOptions
    from rclpy.subscription import Subscription
except ImportError as error:
    raise ConfigError(
        f"ros2 needs rclpy, which comes with ROS 2 ({error}). Install ROS 2, source its setup.bash, and install "
        "streamreach in an environment made by: python3 -m venv --system-site-packages"
    ) from None

DEPTH = 100  # messages that ROS keeps for each subscription
WAITING = 4096  # messages on their way to the event loop; beyond this the oldest are dropped
TWIN = 0.1  # seconds that a latched message waits, in case it also comes as a new one
_nodes: dict[str, tuple[Any, list[object]]] = {}  # by name, each with what keeps it and its users


def ros_name(topic: str) -> str:
    """Return a topic of ours in the characters that ROS allows. It is relative, and so lies in the node's namespace."""
    levels = (re.sub(r"[^A-Za-z0-9]+", "_", level) for level in topic.strip("/").split("/"))
    return "/".join(f"{'_' * level[:1].isdigit()}{level}" for level in levels)


def is_simulated(node: Any) -> bool:
    """Return whether the node goes by /clock, as the config or `-p use_sim_time:=true` may have asked."""
    return bool(node.get_clock().ros_time_is_active)


def message_type(name: str) -> Any:
    package, _, class_name = name.rpartition("/")
    try:
        return getattr(import_module(package.replace("/", ".")), class_name)
    except (ImportError, AttributeError):
        raise ConfigError(f"the ROS message type {name} is not installed; source the workspace that has it") from None


@contextmanager
def _spinning(name: str) -> Iterator[Any]:
    context = rclpy.Context()
    try:
        rclpy.init(args=ROS_ARGUMENTS.copy(), context=context, signal_handler_options=SignalHandlerOptions.NO)
        node, executor = rclpy.create_node(name, context=context), SingleThreadedExecutor(context=context)
    except Exception as error:  # rclpy has no base class for its errors
        raise TransportError(f"cannot start the ROS 2 node {name}: {error}") from None
    executor.add_node(node)
    stop = threading.Event()

    def spin() -> None:
        while not stop.is_set():
            with suppress(rclpy.executors.InvalidHandle):  # a subscription was replaced under it
                executor.spin_once(0.1)

    thread = threading.Thread(target=spin, name="streamreach ROS 2", daemon=True)
    thread.start()
    try:
        yield node
    finally:
        stop.set()
        thread.join()
        node.destroy_node()
        context.try_shutdown()


@contextmanager
def node_named(name: str) -> Iterator[Any]:
    """A source and a sink of one name share their node."""
    if name not in _nodes:
        manager = _spinning(name)
        _nodes[name] = manager.__enter__(), [manager]
    node, users = _nodes[name]
    users.append(None)
    try:
        yield node
    finally:
        users.pop()
        if len(users) == 1:
            del _nodes[name]
            cast(Any, users[0]).__exit__(None, None, None)


def _qualities(publishers: list[Any]) -> list[tuple[Any, Any]]:
    """Reliability and durability of each subscription that is needed to hear them all.

    A subscription hears no publisher that offers less than it asks for. So a volatile one hears what is new from all,
    and a second one fetches what the latched ones have kept.
    """
    offers = [publisher.qos_profile for publisher in publishers]
    reliable, weak = ReliabilityPolicy.RELIABLE, ReliabilityPolicy.BEST_EFFORT
    qualities = [
        (reliable if all(offer.reliability == reliable for offer in offers) else weak, DurabilityPolicy.VOLATILE)
    ]
    latched = {offer.reliability for offer in offers if offer.durability == DurabilityPolicy.TRANSIENT_LOCAL}
    return qualities + [
        (reliability, DurabilityPolicy.TRANSIENT_LOCAL) for reliability in (reliable, weak) if reliability in latched
    ]


@dataclass
class _Topic:
    kind: str = ""  # the message type
    subscriptions: dict[tuple[Any, Any], Any] = field(default_factory=dict)  # by quality
    sent: int = 0  # when the newest message that was passed on was published, in nanoseconds
    latched: tuple[int, float, Any] = (0, 0.0, None)  # the newest kept message: when published, when it came, and it


class RosSource(Link):
    """Subscribes to each topic once it has a publisher, whose type it takes. The filter "#" stands for all topics."""

    def __init__(self, endpoint: Source, topics: list[str], inbox: Inbox) -> None:
        super().__init__(endpoint.address)
        self._endpoint, self._topics, self._inbox = endpoint, topics, inbox
        self._waiting: deque[tuple[str, Any]] = deque(maxlen=WAITING)
        self._listening: dict[str, _Topic] = {}
        self._deserted: set[str] = set()  # The topics that lost their publishers, and have not been heard since.

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        with node_named(str(self._endpoint.ros2)) as node:
            if self._endpoint.use_sim_time:
                node.set_parameters([Parameter("use_sim_time", value=True)])
            self._connected()
            while True:
                everything = [name for name, _ in node.get_topic_names_and_types()] if "#" in self._topics else []
                for topic in everything or [topic for topic in self._topics if topic != "#"]:
                    try:
                        self._subscribe(node, topic)
                    except ConfigError as error:
                        if not everything:
                            raise
                        self._throttle.warn(topic, f"{topic} is left out: {error}")
                self._deliver_latched()
                await asyncio.sleep(0.2)

    def _subscribe(self, node: Any, topic: str) -> None:
        ours = topic.startswith("streamreach/")
        if ours and "+" in topic:  # ours carry messages as JSON in a String
            return  # ROS has no wildcards
        try:
            name = ros_name(topic) if ours else topic
            publishers = node.get_publishers_info_by_topic(name)
        except Exception as error:
            raise ConfigError(f"{topic!r} is no name of a ROS topic: {error}") from None
        if not publishers:
            self._deserted.add(topic)
            return
        if topic in self._deserted:  # A publisher that comes back may have sent something before it was found.
            self._deserted.remove(topic)
            self.held.forget(self._inbox, topic)
        listening, kinds = (
            self._listening.setdefault(topic, _Topic()),
            sorted({publisher.topic_type for publisher in publishers}),
        )
        kind = listening.kind if listening.kind in kinds else kinds[0]
        others = [other for other in kinds if other != kind]
        if others:  # DDS allows a node one type for a topic
            self._warn(
                f"types of {topic}", f"{topic} is read as {kind}; its publishers of {', '.join(others)} go unheard"
            )
        wanted = _qualities([publisher for publisher in publishers if publisher.topic_type == kind])
        for quality in [
            subscription
            for subscription in listening.subscriptions
            if kind != listening.kind or subscription not in wanted
        ]:
            node.destroy_subscription(listening.subscriptions.pop(quality))
        listening.kind = kind
        for reliability, durability in wanted:
            if (reliability, durability) not in listening.subscriptions:
                take = self._taker(node, topic, ours, durability == DurabilityPolicy.TRANSIENT_LOCAL)
                profile = QoSProfile(depth=DEPTH, reliability=reliability, durability=durability)
                subscription = node.create_subscription(message_type(kind), name, take, profile)
                listening.subscriptions[reliability, durability] = subscription

    def _taker(self, node: Any, topic: str, ours: bool, latched: bool) -> Any:
        """Return the callback of a subscription, which runs on the thread of ROS."""
        listening = self._listening[topic]

        def take(message: Any, details: Any) -> None:
            clock = {RECEIVED: node.get_clock().now().nanoseconds / 1e9} if is_simulated(node) else {}
            payload = message.data.encode() if ours else {BARE: message} | clock
            sent = details.get("source_timestamp") or time.time_ns()
            if latched:
                if sent > listening.latched[0]:
                    listening.latched = sent, time.monotonic(), payload
                return
            listening.sent = max(listening.sent, sent)
            self._waiting.append((topic, payload))
            if len(self._waiting) == 1:
                with suppress(RuntimeError):  # the loop has ended
                    self._loop.call_soon_threadsafe(self._drain)

        # An older rclpy gives a callback the message alone.
        return take if hasattr(Subscription, "CallbackType") else lambda message: take(message, {})

    def _deliver_latched(self) -> None:
        """Deliver a latched message as retained, so that it counts for an input and not for a state, and never after a
        newer message.
        """
        for topic, listening in self._listening.items():
            sent, came, payload = listening.latched
            if sent > listening.sent and time.monotonic() > came + TWIN:
                listening.sent = sent
                self._inbox.deliver(topic, payload, True)
                self._inbox.flush()

    def _drain(self) -> None:
        for _ in range(len(self._waiting)):
            topic, payload = self._waiting.popleft()
            self._deserted.discard(topic)
            self.held.note_message(topic)
            self._inbox.deliver(topic, payload)
        self._inbox.flush()
        if self._waiting:
            self._loop.call_soon(self._drain)


class RosSender(Sender):
    """The payload must be JSON."""

    def __init__(self, endpoint: Source) -> None:
        super().__init__(endpoint.address)
        self._name, self._publishers = str(endpoint.ros2), dict[str, Any]()

    async def run(self) -> None:
        with node_named(self._name) as self._node:
            self._connected()
            await asyncio.Future()

    async def send(self, topic: str, payload: bytes) -> None:
        await self.up.wait()
        text = message_type("std_msgs/msg/String")
        if topic not in self._publishers:
            self._publishers[topic] = self._node.create_publisher(text, ros_name(topic), DEPTH)
        while not self._publishers[topic].get_subscription_count():
            await asyncio.sleep(0.02)
        self._publishers[topic].publish(text(data=payload.decode()))
