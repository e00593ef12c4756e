"""Publishers of every quality, and the source that must hear them. test_ros.py runs this, confined."""

import asyncio
import os

import rclpy
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from std_msgs.msg import Float32, Float64

from streamreach.formats.configs.endpoints import Source
from streamreach.formats.messages.payloads import BARE
from streamreach.transports.base import alongside
from streamreach.transports.ros import RosSource
from tests.runtime.heard import Heard

LATCHED = QoSProfile(depth=5, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def node(name):
    """In a context of its own, as one context cannot have two types on a topic."""
    rclpy.init(context=(context := rclpy.Context()))
    return rclpy.create_node(name, context=context)


async def scenario():
    first, second, heard = node("first"), node("second"), Heard()
    kept = first.create_publisher(Float64, "/mixed", LATCHED)
    hasty = first.create_publisher(Float64, "/mixed", qos_profile_sensor_data)
    first.create_publisher(Float64, "/twice", 1)
    second.create_publisher(Float32, "/twice", 1)
    kept.publish(Float64(data=0.0))
    kept.publish(Float64(data=1.0))

    def values():
        return [(document[BARE].data, retained) for _, document, retained in heard]

    async with alongside(RosSource(Source(ros2="listener"), ["/mixed", "/twice"], heard).run()):
        await heard.until(lambda: (1.0, True) in values())
        assert all(retained for _, retained in values())
        heard.clear()
        while (2.0, False) not in values():
            hasty.publish(Float64(data=2.0))
            await asyncio.sleep(0.05)
        kept.publish(Float64(data=3.0))
        await heard.until(lambda: (3.0, False) in values())
        await asyncio.sleep(0.5)
        assert [value for value in values() if value != (2.0, False)] == [(3.0, False)], values()
        second.create_publisher(Float64, "/mixed", LATCHED).publish(Float64(data=4.0))
        await heard.until(lambda: values()[-1][0] == 4)


if __name__ == "__main__":
    asyncio.run(scenario())
    print("the scenario held", flush=True)
    os._exit(0)
