"""Text as any system saves it, turned into UTF-8 with line feeds."""

import codecs
import re

from vrjax.datasets.files import FORMATS

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def normalised(data: bytes, name: str) -> tuple[bytes, bool]:
    """The text, and whether some of its bytes had to be taken for Windows-1252."""
    guessed = False
    if encoding := _wide_encoding(data):
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise ValueError(f"{name} is damaged or cut-off {encoding.upper()} text: {error.reason}.") from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(f"{name}, line {line}: there is a NUL byte, so this is damaged or is not text. {FORMATS}")
    if not data.isascii():
        # Files that were joined have marks in the middle too.
        text = data.replace(codecs.BOM_UTF8, b"").decode(errors="surrogateescape")
        text, strays = re.subn("[\udc80-\udcff]", _from_code_page, text)
        data, guessed = text.replace("\N{NO-BREAK SPACE}", " ").encode(), strays > 0
    return data, guessed


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in its digits and separators, whose other byte is zero.
    even, odd = data[0:400:2], data[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _from_code_page(stray: re.Match[str]) -> str:
    byte = stray[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1")  # five bytes are undefined
