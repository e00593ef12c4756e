"""Which encoding a text file has."""

import codecs
import re

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
LEGACY = ["cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp437", "cp932", "gb18030", "cp950", "cp949"]


def _mostly_utf8(data: bytes) -> bool:
    """Return whether the bytes are UTF-8 but for a stray byte or two, as a cut or a bad paste leaves."""
    text = data.decode(errors="replace")
    return sum(not character.isascii() for character in text) >= 2 * text.count("\ufffd")


def garbled(name: str, encoding: str) -> bool:
    """Return whether a name was probably not written in this guessed encoding.

    Western names have a few accents among plain letters. Cyrillic or Chinese, read as Western, has runs of them.
    """
    if "\ufffd" in name or re.search(r"\\x[89a-f][0-9a-f]", name):
        return True
    if encoding in LEGACY and re.search(rb"[\xc2-\xdf][\x80-\xbf]", name.encode(encoding, errors="ignore")):
        return True  # it was UTF-8 after all
    return encoding in LEGACY and bool(
        re.search(r"[^\x00-\x7f]{3}|(?<![A-Za-z])[^\x00-\x7f°µ²³·]{2}(?![A-Za-z])", name)
    )


def encodings(head: bytes) -> list[str]:
    """Return the one encoding that the start of a file shows, or else the code pages that it might be in."""
    for mark, name in MARKS:
        if head.startswith(mark):
            return [name]
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) // 4 and min(even, odd) < max(even, odd) // 4 + 1:
        return ["utf-16-le" if odd > even else "utf-16-be"]
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return ["utf-8"] * _mostly_utf8(head) + LEGACY
    return ["utf-8"]
