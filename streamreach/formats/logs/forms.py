"""Which form a log has, by its content."""

import re
import struct
import zipfile
from pathlib import Path

from streamreach.errors import LogError
from streamreach.formats.encodings import encodings
from streamreach.formats.logs.records import COMMENTS

FORMS = ("bag", "npz", "mat", "hdf5", "parquet")
MDF, TDMS = "an MDF file", "a TDMS file"
WAYS_ROUND = {
    MDF: "export its channels as CSV or Parquet, as asammdf can. Raw CAN frames need their DBC file for that",
    TDMS: "export its channels as CSV or HDF5, as npTDMS or NI's add-in for Excel can",
}
MARKS = {
    b"#ROSBAG": "bag",
    b"\x89MCAP": "bag",
    b"SQLite format": "bag",
    b"ULog\x01\x125": "bag",
    b"PK\x03\x04": "npz",
    b"MATLAB 5.0": "mat",
    b"MATLAB 7.3": "hdf5",
    b"\x89HDF": "hdf5",
    b"PAR1": "parquet",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls)",
    b"\x93NUMPY": "one NumPy array without names (.npy)",
    b"ARROW1": "an Arrow or Feather file",
    b"TDSm": TDMS,
    b"TDSh": TDMS,
    b"MDF   ": MDF,
    b"UnFinMF ": MDF,
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"\xfd7zXZ": "packed with xz",
    b"BZh91AY": "packed with bzip2",
    b"7z\xbc\xaf": "packed with 7-Zip",
    b"Rar!\x1a": "packed with RAR",
    b"\x04\x22\x4d\x18": "packed with LZ4",
    b"\xa3\x95\x80": "an ArduPilot log (DataFlash)",
    b"FMT, 128,": "an ArduPilot log (DataFlash, as text)",
    b"H Product:Blackbox": "a Betaflight blackbox log",
    b"WPILOG": "a WPILib data log",
    b"LOGG\x90": "a Vector BLF log",
    b"CDF\x01": "a classic netCDF file",
    b"CDF\x02": "a classic netCDF file",
    b"CDF\x05": "a classic netCDF file",
    b"Obj\x01": "an Avro file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"%PDF-": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
}
TEXTS = {  # how texts begin that are no logs
    r"version https://git-lfs": "a Git LFS pointer, not the log itself; fetch that with `git lfs pull`",
    r"(\.\./|/|\.git/)\S*annex/objects/": "a git-annex pointer, not the log itself; fetch that with `git annex get`",
    r"(?i)<(!doctype html|html)": "a web page; if it was downloaded, fetch the raw file",
    r"<\?xml": "XML, which is not read; save it as CSV",
    r"rosbag2_bagfile_information:": "the metadata of a ROS 2 bag; give its folder",
    r'\{[ \t\r]*\n\s*"': "an indented JSON object; a log in JSON has an object on each line, or is a list of objects",
}


def _is_mat4(head: bytes) -> bool:
    """It has no mark, only a plausible first header."""
    for order in "<>" if len(head) > 21 else "":
        kind, rows, columns, imaginary, length = struct.unpack_from(order + "5i", head)
        if 0 <= kind <= 1052 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 65:
            return head[19 + length : 20 + length] == b"\0" and head[20:21].isalpha()
    return False


def form_of(path: Path, head: bytes) -> str:
    for mark, form in MARKS.items():
        if head.startswith(mark):
            if form not in FORMS:
                raise LogError(
                    f"{path} is {form}, which is not read; {WAYS_ROUND.get(form, 'save or unpack it as CSV')}"
                )
            return "sheet" if form == "npz" and _is_workbook(path) else form
    if head[512:516] == b"\x89HDF" or _is_mat4(head):
        return "mat" if _is_mat4(head) else "hdf5"
    text = head[:4000].decode(encodings(head)[0], errors="ignore")
    for pattern, what in TEXTS.items():
        if re.match(pattern, text.lstrip()):
            raise LogError(f"{path} is {what}")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text)) > 4 + len(text) / 50:
        raise LogError(f"{path} is a binary file of a form that is not read; save it as CSV")
    lines = text.splitlines()
    start = "".join("".join(line.split()) for line in lines if not line.lstrip().startswith(COMMENTS))
    return "records" if start.startswith(('{"', '[{"')) else "table"


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, ValueError):
        return False
