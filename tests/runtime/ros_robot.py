"""A robot as an rclpy node, beside the product's commands. test_ros.py runs this, confined."""

import json
import os
import signal
import threading
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import serialize_message
from rosbags import rosbag2
from rosbags.typesys import Stores, get_typestore
from sensor_msgs.msg import JointState
from std_msgs.msg import Bool, String
from streamreach_simulators import PENDULUM
from visualization_msgs.msg import MarkerArray

from streamreach import decode_forecast, load_config
from streamreach.formats.logs import read_logs
from tests.support.servers import Processes, until

TOPICS = {"/odom": Odometry, "/joint_states": JointState, "/cmd_vel": TwistStamped}
CONFIG = {
    "plant": {"name": "my-robot", "states": ["heading", "elbow"], "inputs": ["turn"], "angles": ["heading"]},
    "model": {"terms": {"heading": ["turn"], "elbow": ["elbow", "turn"]}},
    "noise": {"process": {"radius": 0.05}},
    "forecast": {"horizon": 3, "inputs": {"radius": 4}},
    "region": [{"name": "stop", "keep": "in", "hi": {"elbow": 50}}],
    "stream": {
        "period": 0.1,
        "resample": True,
        "fields": {
            "heading": {"topic": "/odom", "field": "pose.pose.orientation.yaw"},
            "elbow": {"topic": "/joint_states", "field": "position[elbow]"},
            "turn": {"topic": "/cmd_vel", "field": "twist.angular.z"},
        },
    },
    "source": [{"ros2": "streamreach"}],
    "sink": [{"ros2": "streamreach", "sets": False}],
}


class Robot(threading.Thread):
    """In simulated time, a little faster than real: states at two rates, and a command only when it changes."""

    def __init__(self, node):
        super().__init__(daemon=True)
        quality = {"/joint_states": qos_profile_sensor_data}
        self.publishers = {
            topic: node.create_publisher(kind, topic, quality.get(topic, 50)) for topic, kind in TOPICS.items()
        }
        self.sent, self.stop = [], threading.Event()

    def publish(self, topic, message, tick):
        message.header.stamp.sec, message.header.stamp.nanosec = divmod(10**11 + tick * 25_000_000, 10**9)
        self.publishers[topic].publish(message)
        self.sent.append((topic, time.time_ns(), serialize_message(message)))

    def run(self):
        rng, heading, elbow, tick = np.random.default_rng(0), 0.0, 0.0, 0
        while not self.stop.wait(0.02):
            if tick % 12 == 0:
                command = TwistStamped()
                command.twist.angular.z = turn = rng.uniform(0, 4)
                self.publish("/cmd_vel", command, tick)
            odometry = Odometry()
            odometry.pose.pose.orientation.z, odometry.pose.pose.orientation.w = (
                np.sin(heading / 2),
                np.cos(heading / 2),
            )
            self.publish("/odom", odometry, tick)
            if tick % 3 == 0:
                self.publish("/joint_states", JointState(name=["wrist", "elbow"], position=[0.0, elbow]), tick)
            heading, elbow, tick = heading + 0.025 * turn, 0.97 * elbow + 0.01 * turn, tick + 1


def scenario(processes, node):
    heard, robot, path = defaultdict(list), Robot(node), processes.write(CONFIG)
    kinds = {"forecasts": String, "safe": Bool, "markers": MarkerArray}
    for topic, kind in [
        *((f"/streamreach/my_robot/{name}", kind) for name, kind in kinds.items()),
        ("/diagnostics", DiagnosticArray),
    ]:
        node.create_subscription(
            kind, topic, lambda message, topic=topic: heard[topic.rpartition("/")[2]].append(message), 10
        )
    threading.Thread(target=rclpy.spin, args=(node,), daemon=True).start()
    runtime = processes.serve(CONFIG)
    recorder = processes.streamreach(
        "record", processes.write(CONFIG | {"source": [{"ros2": "recorder"}]}), "--out", "run.jsonl"
    )
    until(
        lambda: all(publisher.get_subscription_count() == 2 for publisher in robot.publishers.values()),
        60,
        lambda: recorder.output,
    )
    time.sleep(0.5)  # the subscribers may learn of the match a moment later
    robot.start()
    init = processes.streamreach("init", "ros2", "--seconds", 6, "--out", "draft.toml")  # discovery takes a part

    until(
        lambda: (
            heard["safe"] and heard["safe"][-1].data and heard["markers"] and len(heard["markers"][-1].markers) == 4
        ),
        60,
        lambda: runtime.output,
    )
    forecast = decode_forecast(heard["forecasts"][-1].data)
    assert forecast.status == "ok" and forecast.age < 5 and heard["markers"][-1].markers[1].header.frame_id == "map"
    until(lambda: heard["diagnostics"] and heard["diagnostics"][-1].status[0].message == "safe")
    assert init.wait(60) == 0 and "/joint_states:position[elbow]" in init.output, init.output
    draft = load_config(processes.folder / "draft.toml")
    assert (draft.plant.states, draft.plant.inputs, draft.plant.angles) == (["yaw"], ["angular_z"], ["yaw"]), (
        draft.plant
    )
    robot.stop.set()
    robot.join()
    until(lambda: not heard["safe"][-1].data, 5)
    assert recorder.end(signal.SIGINT) == 0 and runtime.end() == 0 and "Traceback" not in runtime.output, runtime.output

    with rosbag2.Writer(processes.folder / "bag", version=9) as writer:
        names = {topic: f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}" for topic, kind in TOPICS.items()}
        connections = {
            topic: writer.add_connection(topic, name, typestore=get_typestore(Stores.LATEST))
            for topic, name in names.items()
        }
        for topic, received, raw in robot.sent:
            writer.write(connections[topic], received, raw)
    config = load_config(path)
    live, bagged = (
        {sample.k: sample.z.tolist() for sample in read_logs(config, config.log, [processes.folder / name])}
        for name in ("run.jsonl", "bag")
    )
    assert len(live) > 20 and live == bagged, json.dumps([live, bagged])
    drafted = processes.streamreach("init", "bag")
    assert drafted.wait(60) == 0 and 'field = "pose.pose.orientation.yaw"' in drafted.output, drafted.output


def guarded(processes):
    wiring = {"source": [{"ros2": "guard"}], "sink": [{"ros2": "guard", "sets": False}]}
    processes.serve(PENDULUM.guarded_config() | wiring)
    pendulum = processes.streamreach("simulate", "pendulum", "--guard", "--to", "ros2", "--steps", 60, "--rate", 0)
    assert pendulum.wait(100) == 0 and "60 steps, 0 violations; 5" in pendulum.output, pendulum.output


if __name__ == "__main__":
    rclpy.init()
    with Processes(Path("inner")) as started:
        started.folder.mkdir()
        started.folder = started.folder.resolve()
        scenario(started, rclpy.create_node("robot"))
        guarded(started)
    print("the scenario held", flush=True)
    os._exit(0)  # the thread that spins does not end by itself
