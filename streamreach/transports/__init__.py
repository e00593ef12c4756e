"""ZeroMQ, MQTT, ROS 2, OPC UA and NATS. They move bytes under topics and know no mathematics."""

from streamreach.formats.configs.endpoints import Endpoint, Source
from streamreach.formats.signals.commands import Commands
from streamreach.monitor.settings import Settings
from streamreach.sets.rounding import Floats
from streamreach.transports.base import Commander, Inbox, Link, Message, Outlet, Sender

ROS_ARGUMENTS: list[str] = []
"""What the command line has from `--ros-args` on. It applies to every node of this process."""


def source(endpoint: Source, topics: list[str], inbox: Inbox, limit: int, period: float = 1.0) -> Link:
    """`topics` are MQTT filters. A message of over `limit` bytes may be dropped along with its connection."""
    if endpoint.zmq:
        from streamreach.transports.zeromq import ZmqSource

        return ZmqSource(endpoint, topics, inbox, limit)
    if endpoint.ros2:
        from streamreach.transports.ros import RosSource

        return RosSource(endpoint, topics, inbox)
    if endpoint.opcua:
        from streamreach.transports.opcua import OpcUaSource

        return OpcUaSource(endpoint, topics, inbox, period)
    from streamreach.transports.mqtt import MqttSource

    return MqttSource(endpoint, topics, inbox)


def sink(endpoint: Endpoint, will: Message | None = None) -> Outlet:
    if endpoint.zmq:
        from streamreach.transports.zeromq import ZmqSink

        return ZmqSink(endpoint)
    from streamreach.transports.mqtt import MqttSink

    return MqttSink(endpoint, will)


def commander(source: Source, settings: Settings, commands: Commands, stop: Floats | None) -> Commander:
    """Return a sender of commands on the node or broker of a source. Without a `stop` it never sends a command."""
    if source.ros2:
        from streamreach.transports.ros_commands import RosCommander

        return RosCommander(source, settings, commands, stop is not None)
    from streamreach.transports.mqtt import MqttCommander

    return MqttCommander(source, commands, stop)


def sender(endpoint: Source) -> Sender:
    """Return the plant's side of a source, as a simulator needs it."""
    if endpoint.zmq:
        from streamreach.transports.zeromq import ZmqSender

        return ZmqSender(endpoint)
    if endpoint.ros2:
        from streamreach.transports.ros import RosSender

        return RosSender(endpoint)
    from streamreach.transports.mqtt import MqttSender

    return MqttSender(endpoint)
