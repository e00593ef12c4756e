import contextlib
import shutil
import sqlite3
import struct

import numpy as np
import pytest
from click.testing import CliRunner
from mcap.writer import Writer as McapWriter
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from streamreach import load_config
from streamreach.cli import main
from streamreach.errors import LogError
from streamreach.formats.logs import read_logs
from tests.support.plants import cart

pytestmark = pytest.mark.floors
Z = np.array([[1.5, -2.25, 0.5], [1234.5, 1e-7, -1], [3, 4, np.nan]])


@pytest.mark.parametrize("kind", ["ros1", "sqlite", "mcap"])
def test_a_bag_is_read_and_its_topics_joined_by_time(tmp_path, kind):
    store, path = get_typestore(Stores.LATEST), tmp_path / ("run.bag" if kind == "ros1" else "run")
    plugin = rosbag2.StoragePlugin.MCAP if kind == "mcap" else rosbag2.StoragePlugin.SQLITE3
    encode, name = store.serialize_ros1 if kind == "ros1" else store.serialize_cdr, "geometry_msgs/msg/Vector3"
    with rosbag1.Writer(path) if kind == "ros1" else rosbag2.Writer(path, version=9, storage_plugin=plugin) as writer:
        state, command = (writer.add_connection(topic, name, typestore=store) for topic in ("/state", "/command"))
        for at, (p, v, f) in enumerate(Z):
            writer.write(state, 10**9 + at * 500_000_000, encode(store.types[name](p, v, 0.0), name))
            writer.write(command, 10**9 + at * 500_000_000 + 1000, encode(store.types[name](0.0, 0.0, f), name))
    columns = {"p": "/state:x", "v": "/state:y", "f": "/command:z"}
    config = load_config(cart(log={"columns": columns}, stream={"join": "t", "period": 0.5}))
    shutil.copy(next(path.glob("*.[dm]*[3p]"), path), renamed := tmp_path / "renamed.dat")
    for named in [path, renamed]:
        np.testing.assert_array_equal([row.z for row in read_logs(config, config.log, [named])], Z)
    config = load_config(cart(log={"columns": columns | {"f": "/command:w"}}, stream={"join": "t", "period": 0.5}))
    with pytest.raises(LogError, match="on /command: the message has no field 'w' for f"):
        list(read_logs(config, config.log, [path]))


def samples_of(path, fields, **log):
    config = load_config(
        {"plant": {"states": list(fields)}, "log": log, "stream": {"period": 1, "resample": True, "fields": fields}}
    )
    return [row.z.tolist() for row in read_logs(config, config.log, [path])]


def test_a_bag_without_definitions_is_read_by_its_distribution_or_the_users_files(tmp_path):
    store = get_typestore(Stores.ROS2_HUMBLE)
    store.register(get_types_from_msg("float64 depth", "lab/msg/Tank"))
    types = store.types
    header = types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](7, 0), "")
    messages = {"/range": types["sensor_msgs/msg/Range"](header, 0, 0, 0, 9, 2.5), "/tank": types["lab/msg/Tank"](1.5)}
    with rosbag2.Writer(tmp_path / "run", version=8) as writer:
        for topic, message in messages.items():
            connection = writer.add_connection(topic, message.__msgtype__, typestore=store)
            writer.write(connection, 10**9, store.serialize_cdr(message, message.__msgtype__))
    with contextlib.closing(sqlite3.connect(path := tmp_path / "run" / "run.db3")) as database:
        database.executescript("DELETE FROM message_definitions; UPDATE schema SET schema_version = 3;")
    sonar, tank = {"a": {"topic": "/range", "field": "range"}}, {"a": {"topic": "/tank", "field": "depth"}}
    assert samples_of(path, sonar) == samples_of(path, sonar, ros="humble") == [[2.5]]
    with pytest.raises(LogError, match=r"does not define lab/msg/Tank; list its \.msg files"):
        samples_of(path, tank)
    (tmp_path / "Tank.msg").write_text("float64 depth")
    assert samples_of(path, tank, messages=[str(tmp_path / "Tank.msg")]) == [[1.5]]


def test_mcap_from_ros_1_gives_yaw_from_a_quaternion(tmp_path):
    with (tmp_path / "run.mcap").open("wb") as file:
        (writer := McapWriter(file)).start("ros1")
        schema = writer.register_schema(
            "geometry_msgs/Quaternion", "ros1msg", b"float64 x\nfloat64 y\nfloat64 z\nfloat64 w"
        )
        channel = writer.register_channel("/turn", "ros1", schema)
        writer.add_message(channel, 10**9, struct.pack("<4d", 0, 0, np.sin(1), np.cos(1)), 10**9)
        writer.finish()
    assert samples_of(tmp_path / "run.mcap", {"a": {"topic": "/turn", "field": "yaw"}}) == [[pytest.approx(2)]]


def test_a_ulog_goes_from_init_to_samples(tmp_path):
    def entry(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x125\x01" + bytes(8), entry("F", b"vehicle_attitude:uint64_t timestamp;float[4] q;")]
    parts += [entry("F", b"actuator_controls:uint64_t timestamp;float[1] control;")]
    parts += [
        entry("A", struct.pack("<BH", 0, at) + name)
        for at, name in enumerate((b"vehicle_attitude", b"actuator_controls"))
    ]
    for k in range(1, 41):
        parts.append(entry("D", struct.pack("<HQf", 1, 10_000 * k, k)))
        parts.append(entry("D", struct.pack("<HQ4f", 0, 10_000 * k, np.cos(k / 200), 0, 0, np.sin(k / 200))))
    (log := tmp_path / "flight").write_bytes(b"".join(parts))
    result = CliRunner().invoke(main, ["init", str(log), "--out", str(tmp_path / "own.toml")], catch_exceptions=False)
    assert "vehicle_attitude:q.yaw" in result.stderr and "100 Hz" in result.stderr
    config = load_config(tmp_path / "own.toml")
    assert config.plant.angles == ["yaw"]
    np.testing.assert_allclose(
        [row.z for row in read_logs(config, config.log, [log])], np.outer(range(1, 41), [0.01, 1]), 1e-5
    )
