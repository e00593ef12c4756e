"""The robot guide, followed with a simulated robot as an rclpy node in a namespace. test_ros.py runs this, confined.

The robot keeps simulated time and waits for each answer, so a busy machine changes nothing. With REAL_TIME set in the
environment it keeps the wall's time.
"""

import json
import os
import signal
import threading
import time
from collections import deque
from pathlib import Path

import numpy as np
import rclpy
import shapely
import tomlkit
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped, Twist, TwistStamped
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from std_msgs.msg import String
from visualization_msgs.msg import MarkerArray

from tests.support.servers import Processes, until

REAL_TIME = bool(os.environ.get("REAL_TIME"))
PERIOD, TICKS, WALL = 0.05, 5, 4.0
CORNERS = [[0.35, 0.2], [-0.2, 0.2], [-0.2, -0.2], [0.35, -0.2]]
NAMESPACE = "--ros-args", "-r", "__ns:=/r1"
MOUNT = 0.2  # forward; the scanner hangs upside down, and looks backwards


def stamp(header, t):
    header.sec, header.nanosec = divmod(round(t * 1e9), 10**9)


class Robot(threading.Thread):
    """Its commands act a step late, and now and then later. Its acceleration is limited, and its speeds are noisy."""

    def __init__(self, node):
        super().__init__(daemon=True)
        self.node, self.rng, self.t, self.steps = node, np.random.default_rng(0), time.time() if REAL_TIME else 100.0, 0
        self.x, self.u, self.cut, self.wish = np.array([-150.0, 0, 0, 0, 0]), np.zeros(2), set(), None
        self.wandering, self.answered, self.told, self.nearest = (
            np.array([0.3, 0.3]),
            threading.Event(),
            deque([""], 50),
            9,
        )
        self.served, self.promised = False, None  # whether `run` is there, and its command for this step
        self.odometry = node.create_publisher(Odometry, "odom", 10)
        self.scanner = node.create_publisher(LaserScan, "scan", qos_profile_sensor_data)
        self.clock = None if REAL_TIME else node.create_publisher(Clock, "/clock", 1)
        self.driver = node.create_publisher(TwistStamped, "cmd_vel", 1)
        node.create_subscription(TwistStamped, "cmd_vel", self.obey, 1)
        node.create_subscription(String, "streamreach/plant/forecasts", self.follow, 10)
        node.create_subscription(DiagnosticArray, "/diagnostics", self.hear, 50)
        # No wheel has tf2_msgs, so each link is a bare TransformStamped.
        for parent, child, forward, axis in (("base", "mast", MOUNT, "z"), ("mast", "laser", 0.0, "x")):
            link = TransformStamped(child_frame_id=child)
            link.header.frame_id, link.transform.translation.x, link.transform.rotation.w = parent, forward, 0.0
            setattr(link.transform.rotation, axis, 1.0)
            kept = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            node.create_publisher(TransformStamped, "tf_static", kept).publish(link)

    def obey(self, message):
        self.u = np.array([message.twist.linear.x, message.twist.angular.z])
        if not self.served or self.u.tolist() == self.promised:
            self.answered.set()

    def follow(self, message):
        """A command alone may be a stop that answers no sample. So wait for the one that the forecast tells of."""
        if abs((forecast := json.loads(message.data))["t"] - self.t) < PERIOD / 2:
            relayed = self.driver.msg_type is Twist and "command" in forecast
            self.promised = forecast["command"]["u"] if relayed else self.u.tolist()
            if self.u.tolist() == self.promised:
                self.answered.set()

    def hear(self, message):
        self.told.extend(status.message for status in message.status if status.name.endswith("guard"))

    def scan(self):
        angles = np.pi - np.radians(np.arange(360))  # of the rays, in the body's frame
        with np.errstate(all="ignore"):
            ranges = (WALL - self.x[0] - MOUNT * np.cos(self.x[2])) / np.cos(angles + self.x[2])
        ranges = np.where((ranges > 0) & (ranges < 12), ranges, np.inf)
        ranges[::17], ranges[5::31] = np.nan, 0.0
        message = LaserScan(angle_increment=np.radians(1), range_min=0.1, range_max=12.0, ranges=ranges.tolist())
        message.header.frame_id = "laser"
        stamp(message.header.stamp, self.t)
        return message

    def drive(self):
        if self.wish is None:
            if self.steps % 80 == 0:
                self.wandering = self.rng.choice([-1, -0.6, 0.7, 1, 1], 2)
            self.wandering = self.wandering * (self.steps % 80 < 45)
        driver, twist = self.driver, Twist()
        twist.linear.x, twist.angular.z = map(float, self.wandering if self.wish is None else self.wish)
        if driver and "wish" not in self.cut:
            driver.publish(twist if driver.msg_type is Twist else TwistStamped(twist=twist))

    def report(self):
        message = Odometry(child_frame_id="base")
        stamp(message.header.stamp, self.t)
        reading = self.x + np.r_[0, 0, 0, self.rng.uniform(-0.01, 0.01, 2)]
        pose, twist = message.pose.pose, message.twist.twist
        pose.position.x, pose.position.y, heading, twist.linear.x, twist.angular.z = reading.tolist()
        pose.orientation.z, pose.orientation.w = np.sin(heading / 2), np.cos(heading / 2)
        self.odometry.publish(message)

    def run(self):
        late, scan = deque([np.zeros(2)] * TICKS), None
        while True:
            self.drive()
            if self.steps % 2 == 0:  # each scan leaves when the next is taken
                if scan and "scan" not in self.cut:
                    self.scanner.publish(scan)
                scan = self.scan()
            self.promised = None
            self.answered.clear()
            if "odom" not in self.cut:
                self.report()
            if not REAL_TIME:
                self.answered.wait(0.03 if "odom" in self.cut or not self.node.count_publishers("/r1/cmd_vel") else 2)
            obeyed = late[-1] if self.steps % 37 == 0 else self.u
            for _ in range(TICKS):
                late.append(obeyed)
                self.x[3:] += PERIOD / TICKS * np.clip((late.popleft() - self.x[3:]) / [0.2, 0.1], [-1.2, -3], [1.2, 3])
                self.x[:3] += (
                    PERIOD / TICKS * np.r_[self.x[3] * np.cos(self.x[2]), self.x[3] * np.sin(self.x[2]), self.x[4]]
                )
                self.t += PERIOD / TICKS
                if self.clock:
                    stamp((message := Clock()).clock, self.t)
                    self.clock.publish(message)
                time.sleep(max(self.t - time.time(), 0) if REAL_TIME else 0.0005)
            body = shapely.affinity.rotate(shapely.Polygon(CORNERS), self.x[2], (0, 0), use_radians=True)
            self.nearest, self.steps = min(self.nearest, WALL - self.x[0] - body.bounds[2]), self.steps + 1

    def go_on(self, seconds):
        end = self.steps + seconds / PERIOD
        until(lambda: self.steps >= end, 100)


def from_nothing_to_a_config(processes, robot):
    init = processes.streamreach("init", "ros2", "--guard", "--seconds", 4, "--out", "draft.toml")
    assert init.wait(60) == 0 and "scans on /r1/scan" in init.output and "--relay" in init.output, init.output
    draft = tomlkit.parse((path := processes.folder / "draft.toml").read_text())
    assert draft["stream"]["period"] == PERIOD and draft["source"][0].get("use_sim_time", False) != REAL_TIME
    del draft["body"]["radius"]
    draft["body"]["footprint"] = (CORNERS + 0.03 * np.sign(CORNERS)).tolist()
    draft["forecast"]["inputs"].update(lo=[-1, -1], hi=[1, 1])
    path.write_text(tomlkit.dumps(draft))

    direct, robot.driver = robot.driver, robot.node.create_publisher(Twist, draft["guard"]["wish"], 1)
    robot.go_on(0.1)
    robot.node.destroy_publisher(direct)
    record = processes.streamreach("record", "draft.toml", "--relay", "--out", "run.jsonl", "--count", 1200)
    assert record.wait(150) == 0 and "wrote 1200 samples" in record.output, record.output
    until(lambda: not robot.u.any())
    calibrate = processes.streamreach("calibrate", "draft.toml", "run.jsonl", "--out", "rig.toml")
    assert calibrate.wait(150) == 0 and "A guard can work" in calibrate.output, calibrate.output


def guarded(processes, robot):
    robot.wish, markers = [0, 0], deque(maxlen=1)
    robot.go_on(1.5)
    robot.x = np.array([-3.0, 0, 0.3, 0, 0])
    check = processes.streamreach("check", "rig.toml")
    assert check.wait(60) == 0 and "ok      scan on /r1/scan" in check.output, check.output
    runtime = processes.streamreach("run", "rig.toml", *NAMESPACE).says("ready on")
    robot.served = True
    robot.node.create_subscription(MarkerArray, "streamreach/plant/footprint", lambda array: markers.append(array), 1)
    until(lambda: robot.told[-1].startswith("the wish passes"), 60, lambda: (robot.told, runtime.output))

    robot.wish, robot.nearest = [1, 0], 9
    robot.go_on(2)
    assert robot.x[3] > 0.9, robot.told
    marker = until(lambda: markers and markers[-1].markers[0].points[-1].x > 0.6 and markers[-1].markers[0])
    assert marker.header.frame_id == "base"
    robot.go_on(12)
    print("stopped", robot.nearest, "m from the wall;", robot.told[-1])
    assert 0 < robot.nearest < 0.15, (robot.nearest, robot.told, runtime.output)

    robot.wish = [-0.8, 0]
    for cut, why in (("scan", "the scan on /r1/scan is stale"), ("odom", "/odom is stale"), ("wish", "_wish is stale")):
        until(lambda: robot.x[3] < -0.7, 30, lambda: robot.told)
        robot.cut = {cut}
        robot.go_on(2.5)
        assert not robot.u.any() and abs(robot.x[3]) < 0.01 and why in robot.told[-1], (cut, robot.x, robot.told)
        robot.cut = set()
    until(lambda: robot.x[3] < -0.7, 30, lambda: robot.told)
    assert runtime.end(signal.SIGINT) == 0 and "Traceback" not in runtime.output, runtime.output
    robot.served = False
    until(lambda: not robot.u.any() and "shut down" in robot.told[-1], 10, lambda: (robot.u, robot.told))
    print(runtime.output)


def shadowed(processes, robot):
    path = processes.folder / "rig.toml"
    path.write_text(path.read_text().replace("shadow = false", "shadow = true"))
    robot.wish, robot.driver = [0, 0], robot.node.create_publisher(TwistStamped, "cmd_vel", 1)
    robot.go_on(1.5)
    robot.x = np.array([2.0, 0, 0, 0, 0])
    runtime = processes.streamreach("run", "rig.toml", *NAMESPACE).says("ready on")
    robot.served = True
    until(lambda: robot.told[-1].startswith("shadow: the wish passes"), 60, lambda: (robot.told, runtime.output))
    assert robot.node.count_publishers("/r1/cmd_vel") == 1
    robot.wish = [0.8, 0]
    runtime.says("shadow: it would change the wish")
    until(lambda: robot.nearest < 0)


if __name__ == "__main__":
    rclpy.init()
    with Processes(Path("inner")) as started:
        started.folder.mkdir()
        started.folder = started.folder.resolve()
        simulated = Robot(rclpy.create_node("robot", namespace="r1"))
        threading.Thread(target=rclpy.spin, args=(simulated.node,), daemon=True).start()
        simulated.start()
        for stage in (from_nothing_to_a_config, guarded, shadowed):
            stage(started, simulated)
    print("the scenario held", flush=True)
    os._exit(0)  # the threads do not end by themselves
