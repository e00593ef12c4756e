"""Tables as historians, PLCs and spreadsheets export them."""

import json
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow
import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer
from pyarrow import parquet

from streamreach import load_config
from streamreach.errors import LogError
from streamreach.formats.logs import read_logs
from streamreach.formats.signals.fields import Fields

pytestmark = pytest.mark.floors
START = datetime(2021, 3, 24, 23, 57, tzinfo=UTC)
ROWS = [(START + timedelta(minutes=k), 10.5 + k, k % 3 - 0.5) for k in range(8)]
PLANT = {"states": ["level"], "inputs": ["valve"]}
READINGS = [(t, tag, value) for t, *values in ROWS for tag, value in zip(("Level", "Valve"), values, strict=True)]


@pytest.fixture
def read(tmp_path):
    def read(files, stream=None, **log):
        files = files if isinstance(files, dict) else {"log.csv": files}
        for name, content in files.items():
            content(tmp_path / name) if callable(content) else (tmp_path / name).write_text(content)
        config = load_config({"plant": PLANT, "log": log, "stream": {"period": 60} | (stream or {})})
        return list(read_logs(config, config.log, [tmp_path / name for name in files]))

    return read


def table(header, line, rows=ROWS):
    return "\n".join([header, *(line.format(*row) for row in rows), ""])


def assert_rows(samples, bad=(), shift=0):
    assert [sample.t for sample in samples] == [row[0].timestamp() + shift for row in ROWS]
    found = [None if sample.z is None else tuple(sample.z) for sample in samples]
    assert found == [None if k in bad else row[1:] for k, row in enumerate(ROWS)]


@pytest.mark.parametrize(
    ("form", "shift"),
    [
        ("%m/%d/%Y %H:%M", 0),
        ("%m/%d/%y %I:%M %p", 0),
        ("%d.%m.%Y %H:%M", 0),
        ("%d.%m.%Y %H.%M.%S", 0),
        ("%y-%m-%d %H:%M", 0),
        ("%Y/%m/%d %H:%M", 0),
        ("%d-%b-%y %I:%M:%S %p EDT", 4 * 3600),
        ("%a %b %d %H:%M:%S CET %Y", -3600),
        ("%B %d %Y %H:%M", 0),
        ("%H:%M %d/%m/%Y", 0),
        ("%d/%m/%Y %H:%M:%S +01:00", -3600),
        ("%d/%m/%Y %H:%M:%S:250", 0.25),
        ("%Y%m%d%H%M%S", 0),
    ],
)
def test_a_stamp_is_read_as_its_writer_meant(read, form, shift):
    assert_rows(read(table("t,level,valve", f"{{:{form}}},{{}},{{}}")), shift=shift)


def test_a_date_and_a_time_in_two_columns_and_a_time_of_day_alone_run_on_past_midnight(read):
    assert_rows(read(table("Date,t,level,valve", "{0:%m/%d/%Y},{0:%H:%M},{1},{2}")))
    midnight = START.replace(hour=0, minute=0).timestamp()
    assert_rows(read(table("t,level,valve", "{:%H:%M},{},{}")), shift=-midnight)
    laps = read("t,level,valve\n0:58,1,1\n0:59,1,1\n1:00,1,1\n", {"period": 1})
    assert [sample.t for sample in laps] == [58, 59, 60]


def test_a_late_date_settles_day_and_month_and_otherwise_the_doubt_is_named(read):
    rows = [(START.replace(day=1) + timedelta(minutes=k), "1.0000000", 0) for k in range(17_400)]
    text = table("t,level,valve", "{:%d/%m/%Y %H:%M},{},{}", rows)
    assert read(text)[0].t == rows[0][0].timestamp()
    with pytest.raises(LogError, match=r"row 2.*day and month.*date_order"):
        read(text[:900].rpartition("\n")[0])
    assert read(text[:900].rpartition("\n")[0], date_order="dmy")[0].t == rows[0][0].timestamp()


def as_parquet(path):
    parquet.write_table(pyarrow.table(dict(zip(["t", "tag", "value"], zip(*READINGS, strict=True), strict=True))), path)


BY_TAG = sorted(READINGS, key=lambda reading: reading[1])
SHAPES = {
    "tags in turn": table("DateTime,TagName,Value", "{:%m/%d/%Y %H:%M},{},{}", READINGS),
    "one tag after the other": table("entity_id,state,last_changed", "{1},{2},{0:%Y-%m-%dT%H:%MZ}", BY_TAG),
    "newest reading first": table("Time,Tag,Value,Unit", "{:%Y-%m-%d %H:%M},{},{},m", READINGS[::-1]),
    "foreign headings": table("Zeitpunkt;Messstelle;Zahl", "{:%d.%m.%Y %H:%M};{};{}", READINGS).replace(".5\n", ",5\n"),
    "date and time apart": table(";Date,Time,Millitm,Tagname,Value", "{0:%m/%d/%Y},{0:%H:%M:%S},0,{1},{2}", READINGS),
    "newest row first": table("t,level,valve", "{:%Y-%m-%d %H:%M},{},{}", ROWS[::-1]),
    "a remark with commas": table("t,level,valve,remark", "{:%Y-%m-%d %H:%M},{},{},fine, thanks"),
    "R's row names": table('"t","level","valve"', '"7","{:%Y-%m-%d %H:%M}",{},{}'),
    "aligned columns": table("t                 level   valve", "{:%Y-%m-%d %H:%M}  {}   {};"),
    "a column in each file": {
        "a.csv": table("Time,level", "{0:%Y-%m-%d %H:%M},{1}"),
        "b.csv": table("Stamp;valve", "{0:%d.%m.%Y %H:%M};{2}"),
    },
    "files named after their signals": {
        "Level.csv": table("timestamp,value", "{0:%Y-%m-%d %H:%M},{1}"),
        "Valve.csv": table("timestamp,value", "{0:%Y-%m-%d %H:%M},{2}"),
    },
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_historians_shapes_give_the_same_samples(read, shape):
    assert_rows(read(SHAPES[shape]))
    assert_rows(read(SHAPES[shape], {"resample": True}))


def test_tags_are_read_from_parquet_and_json_too(read):
    lines = "".join(json.dumps({"t": t.isoformat(), "tag": tag, "value": value}) + "\n" for t, tag, value in BY_TAG)
    assert_rows(read(lines, tag="tag"))
    assert_rows(read(as_parquet, tag="tag"))


def test_files_that_each_have_all_tags_stay_episodes_and_an_absent_tag_is_named(read):
    text = SHAPES["tags in turn"]
    assert [sample.episode for sample in read({"a": text, "b": text})] == [1] * 8 + [2] * 8
    with pytest.raises(LogError, match=r"no tag or column 'level'.*the nearest is 'Levels'"):
        read(text.replace("Level", "Levels"))


def test_an_hour_that_a_local_clock_runs_through_twice_is_a_gap(read, caplog):
    minutes = [*range(0, 120, 10), *range(65, 180, 10)]
    rows = [(START + timedelta(minutes=minute), tag, 1) for minute in minutes for tag in ("level", "valve")]
    samples = read(table("Time,Tag,Value", "{:%Y-%m-%d %H:%M},{},{}", rows))
    kept = [(sample.t - START.timestamp()) / 60 for sample in samples if sample.z is not None]
    assert kept == [minute for minute in sorted(minutes) if not 65 <= minute <= 110] and "summer time" in caplog.text


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("level,Quality,valve,Quality", "G,{2},G", "B,{2},G"),
        ("level,valve,level.Quality", "{2},192", "{2},24"),
        ("level,valve,Status", "{2},Good", "{2},BadSensorFailure"),
        ("level,valve,StatusCode", "{2},0", "{2},2147483648"),
        ("level,valve,Validity", "{2},1", "{2},0"),
        ("level,valve,quality", "{2},100.0", "{2},0.0"),
    ],
)
def test_a_bad_quality_makes_a_gap_and_is_counted(read, caplog, header, good, bad):
    lines = [("{0:%Y-%m-%d %H:%M},{1}," + (bad if k in (2, 3) else good)).format(*row) for k, row in enumerate(ROWS)]
    assert_rows(read("\n".join([f"t,{header}", *lines, ""])), bad=(2, 3))
    assert "row 4: the quality" in caplog.text and "2 times in all" in caplog.text


def test_a_machines_status_is_no_quality_and_good_codes_can_be_stated(read):
    rows = [(*row, "Fault" if k == 2 else "OK", int(k == 2)) for k, row in enumerate(ROWS)]
    assert_rows(read(table("t,level,valve,Status", "{:%Y-%m-%d %H:%M},{},{},{}", rows)))
    text = table("t,level,valve,Quality", "{0:%Y-%m-%d %H:%M},{1},{2},{4}", rows)
    assert_rows(read(text), bad=[2])
    assert_rows(read(text, good=[0, 1]))


def test_a_sentinel_is_a_gap_unless_the_signal_passes_through_it(read, caplog):
    text = table("t,level,valve", "{:%Y-%m-%d %H:%M},{},{}")
    assert_rows(read(text.replace("12.5", "-9999")), bad=[2])
    assert read(text.replace("12.5", "32767"))[2].z[0] == 32767 and "set missing = [32767]" in caplog.text
    assert_rows(read(text.replace("12.5", "32767"), missing=[32767]), bad=[2])
    assert [sample.z[0] for sample in read("t,level,valve\n0,-9998,0\n60,-9999,0\n")] == [-9998, -9999]


def test_what_is_passed_over_or_not_applied_is_said(read, caplog):
    text = "Rig 3\nby night\n" + table("t,level,valve,note", "{:%Y-%m-%d %H:%M},{},{},") + "# end\n"
    assert_rows(read(text, {"fields": {"level": {"field": "level", "scale": 2}}}))
    for said in ("2 lines above the table", "1 lines that start with #", "is not applied to this file"):
        assert said in caplog.text
    swallowed = read(text.replace("11.5,0.5,", '11.5,0.5,"5 inch').replace("14.5,0.5,", '14.5,0.5,pipe"'))
    assert [sample.k for sample in swallowed] == [0, 1, 3, 4, 5] and "the next 3 lines" in caplog.text


def test_a_matrix_for_matlab_keeps_all_its_rows_and_columns(read):
    text = "  t   Tank level   valve\n\n[ 0   1.5   2;\n 60   2.5  -3;\n120   3.5   4]\n"
    assert [sample.z.tolist() for sample in read(text, columns={"level": "Tank level"})] == [
        [1.5, 2],
        [2.5, -3],
        [3.5, 4],
    ]


@pytest.mark.parametrize(("start", "cause"), [(b"UnFinMF 4.11", "MDF file.*asammdf"), (b"TDSm", "TDMS file.*npTDMS")])
def test_a_form_that_is_not_read_is_named_with_a_way_round(read, start, cause):
    with pytest.raises(LogError, match=cause):
        read(lambda path: path.write_bytes(start + bytes(100)))


@pytest.mark.parametrize("packing", CompressionType)
@pytest.mark.parametrize("chunk", [0, 3])
def test_a_flipped_bit_in_an_mcap_costs_its_chunk_and_nothing_else(tmp_path, caplog, packing, chunk):
    with (path := tmp_path / "log").open("wb") as file:
        writer = Writer(file, chunk_size=1000, compression=packing, enable_crcs=True)
        writer.start()
        channel = writer.register_channel("a", "json", 0)
        for k in range(300):
            writer.add_message(channel, k, json.dumps({"x": k}).encode(), k)
        writer.finish()
    with path.open("rb") as file:
        index = make_reader(file).get_summary().chunk_indexes[chunk]
    data = bytearray(path.read_bytes())
    data[index.chunk_start_offset + index.chunk_length - 20] ^= 2
    path.write_bytes(data)
    config = load_config({"plant": {"states": ["p"]}, "log": {"columns": {"p": "a:x"}}})
    found = [None if sample.z is None else sample.z[0] for sample in read_logs(config, config.log, [path])]
    assert found == [*range(index.message_start_time), None, *range(index.message_end_time + 1, 300)]
    assert re.search("the chunk from .* is damaged", caplog.text)


def test_a_gateways_tags_go_by_their_names_and_keep_their_quality():
    fields = {name: {"topic": "plc", "field": f"values[id=Tank[1].{name}].v"} for name in ("level", "valve")}
    reader = Fields(load_config({"plant": PLANT, "stream": {"period": 1, "resample": True, "fields": fields}}))

    def z(*entries):
        values = [{"id": f"Tank[1].{name}", "v": value, "q": good} for name, value, good in entries]
        return reader.sample({"values": values}, None, "plc").z

    np.testing.assert_equal(z(("valve", 1, True), ("level", 50, True)), [50, 1])
    np.testing.assert_equal(z(("level", 51, True)), [51, np.nan])
    np.testing.assert_equal(z(("valve", 0, False)), [np.nan, np.inf])
    np.testing.assert_equal(z(("other", 7, True)), [np.nan, np.nan])


def test_a_row_of_group_names_above_the_header_does_not_hide_the_quality(read):
    rows = [(t, tag, value, "Bad" if at == 4 else "Good") for at, (t, tag, value) in enumerate(READINGS)]
    text = table("Details,,Values,\nTime,Tag,Value,Quality", "{0:%Y-%m-%d %H:%M},{1},{2},{3}", rows)
    assert_rows(read(text), bad=(2,))
