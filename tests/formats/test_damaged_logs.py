"""Logs with holes, cuts and columns that nobody asked for."""

import contextlib
import json
import sqlite3
import struct
from datetime import timedelta

import h5py
import numpy as np
import openpyxl
import pyarrow as arrow
import pytest
from click.testing import CliRunner
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from pyarrow.parquet import write_table
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from streamreach import load_config
from streamreach.cli import main
from streamreach.errors import LogError
from streamreach.formats.logs import read_logs


def read(path, column="x", **stream):
    config = load_config({"plant": {"states": ["p"]}, "log": {"columns": {"p": column}}, "stream": stream})
    return list(read_logs(config, config.log, [path]))


def values(path, column="x"):
    return [None if row.z is None else row.z[0] for row in read(path, column)]


def test_parquets_null_structs_and_lists_are_gaps(tmp_path):
    pose = arrow.array([None, {"x": 1.0}], arrow.struct([arrow.field("x", arrow.float64(), nullable=False)]))
    write_table(arrow.table({"pose": pose, "tags": [[None], ["a"]]}), path := tmp_path / "log")
    assert values(path, "pose.x") == [None, 1]
    write_table(arrow.table({"q": [None] * 9000 + [[1.0, 2.0], [3.0, None]]}), path)
    assert values(path, "q.1")[-3:] == [None, 2, None]


def test_hdf5s_attributes_are_applied_and_only_wanted_datasets_must_be_written(tmp_path):
    with h5py.File(path := tmp_path / "log", "w") as file:
        file["x"] = np.array([2, -99, -98, 500], "i2")
        file["x"].attrs.update(_FillValue=-99, missing_value=-98, valid_max=400, scale_factor=0.5, add_offset=10)
        file.create_dataset("y", (2,), "f4", fillvalue=9.96921e36)[0] = 1
        file.create_dataset("t", (4,), "f8")
    assert values(path) == [11, None, None, None] and values(path, "y") == [1, None]
    with pytest.raises(LogError, match="that the file does not hold"):
        values(path, "t")


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm:ss"])
def test_excels_elapsed_times_pass_a_day_and_its_unworked_formulas_are_named(tmp_path, form):
    book = openpyxl.Workbook()
    for row in [["t", "x", "y"], *([timedelta(hours=hours), 1, "=B2"] for hours in (23, 24, 25))]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = form
    book.save(path := tmp_path / "log.xlsx")
    assert [row.t / 3600 for row in read(path, period=3600)] == [23, 24, 25]
    with pytest.raises(LogError, match="'y' has formulas without stored values"):
        read(path, "y")


@pytest.mark.parametrize("kind", ["ros1", "SQLITE3", "MCAP"])
def test_a_bag_is_read_up_to_its_cut(tmp_path, caplog, kind):
    store, name = get_typestore(Stores.LATEST), "geometry_msgs/msg/Vector3"
    path, ros1 = tmp_path / "run", kind == "ros1"
    encode = store.serialize_ros1 if ros1 else store.serialize_cdr
    plugin = getattr(rosbag2.StoragePlugin, kind, None)
    with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=9, storage_plugin=plugin) as writer:
        connection = writer.add_connection("/a", name, typestore=store)
        for k in range(1000):
            writer.write(connection, 10**9 + k, encode(store.types[name](k, 0.0, 0.0), name))
    if not ros1:
        (path / "metadata.yaml").unlink()
        assert values(path, "/a:x") == list(range(1000)) and "no metadata.yaml" in caplog.text
    file = path if ros1 else next(path.iterdir())
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 7 // 10])
    found = values(path, "/a:x")
    assert 300 < len(found) < 1000 and found == list(range(len(found))) and "cut short" in caplog.text


@pytest.mark.parametrize("packing", CompressionType)
def test_a_packed_mcap_is_read_up_to_its_cut_and_a_broken_message_is_a_gap(tmp_path, caplog, packing):
    with (path := tmp_path / "log").open("wb") as file:
        (writer := McapWriter(file, chunk_size=1000, compression=packing)).start()
        channel = writer.register_channel("a", "json", 0)
        for k in range(300):
            writer.add_message(channel, k, json.dumps({"x": k}).encode() if k != 1 else b"{", k)
        writer.finish()
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    found = values(path, "a:x")
    assert len(found) > 100 and found == [0, None, *range(2, len(found))] and "not JSON" in caplog.text


@pytest.mark.parametrize(("stamp", "value"), [(4 * 10**18, 10), (0, 10), (11 * 10**6, np.nan)])
def test_a_bad_message_in_a_ulog_leaves_no_old_input_in_force(tmp_path, caplog, stamp, value):
    def entry(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    data = b"ULog\x01\x125\x01" + bytes(8)
    data += b"".join(entry("F", name + b":uint64_t timestamp;double x;double y;") for name in (b"a", b"b"))
    data += entry("A", b"\0\0\0a") + entry("A", b"\0\1\0b")
    for k in range(20):
        pair = (stamp, value) if k == 10 else ((k + 1) * 10**6, k)
        data += entry("D", struct.pack("<HQdd", 0, (k + 1) * 10**6, k, 0)) + entry(
            "D", struct.pack("<HQdd", 1, *pair, 0)
        )
    (path := tmp_path / "log").write_bytes(data + b"\x20\0D")
    plant, columns = {"states": ["p"], "inputs": ["f", "g"]}, {"p": "a:x", "f": "b:x", "g": "b:y"}
    config = load_config({"plant": plant, "log": {"columns": columns}, "stream": {"period": 1, "resample": True}})
    rows = [row.z for row in read_logs(config, config.log, [path]) if row.z is not None and np.isfinite(row.z).all()]
    assert 17 <= len(rows) < 20 and all(p == f for p, f, _ in rows) and "cut short" in caplog.text


def test_a_repeated_time_is_passed_over_while_it_agrees(tmp_path):
    (path := tmp_path / "log").write_text("t,x,t,y\n0 days 23:00:00,1,0 days 23:00:00,2\n1 days 00:00:00,3,,4\n")
    assert [row.t for row in read(path, period=3600)] == [82800, 86400]
    path.write_text("t,x,t,y\n0,1,0,2\n1,3,5,4\n")
    assert values(path) == [1, 3]
    with pytest.raises(LogError, match="their times differ"):
        read(path, period=1)


def test_what_rises_evenly_is_drafted_as_the_clock(tmp_path):
    rng, k = np.random.default_rng(0), np.arange(200)
    table = np.c_[100 * k + rng.integers(0, 3, 200), 1 - np.exp(-k / 2000), rng.random(200)]
    np.savetxt(path := tmp_path / "log", table, delimiter=",", header="millis,level,pump", comments="")
    text = CliRunner().invoke(main, ["init", str(path)]).stdout
    assert 'states = ["level"]' in text and 't = "millis"' in text


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xa3\x95\x80\x80YFMT", "ArduPilot"),
        (b'{\n  "x": [1, 2]\n}', "an indented JSON object"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 1\n", "Git LFS pointer"),
        (bytes(range(256)), "a binary file"),
    ],
)
def test_an_unknown_form_is_named(tmp_path, content, name):
    (path := tmp_path / "log").write_bytes(content)
    with pytest.raises(LogError, match=name):
        read(path)


def test_a_sqlite_bags_unmerged_journal_is_read(tmp_path):
    store, name = get_typestore(Stores.LATEST), "std_msgs/msg/Float64"
    with rosbag2.Writer(tmp_path / "run", version=9) as writer:
        writer.write(
            writer.add_connection("/a", name, typestore=store), 1, store.serialize_cdr(store.types[name](1), name)
        )
    with contextlib.closing(sqlite3.connect(tmp_path / "run" / "run.db3")) as database:
        database.executescript(
            "PRAGMA journal_mode = WAL; INSERT INTO messages SELECT 2, topic_id, 2, data FROM messages;"
        )
        assert values(tmp_path / "run", "/a:data") == [1, 1]
