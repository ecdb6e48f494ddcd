"""Reading text as people save it."""

import codecs
import re
from pathlib import Path

from jaxrel.errors import ModelError

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def read_bytes(file: Path, limit: int) -> bytes:
    try:
        with file.open("rb") as stream:
            data = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot be read: {getattr(error, 'strerror', None) or error}", file=str(file)) from None
    if len(data) > limit:
        raise ModelError(f"the file is larger than the limit of {limit // 2**20} MiB", file=str(file))
    return data


def read_text(file: Path, limit: int, notes: list[str] | None = None) -> str:
    return decode(read_bytes(file, limit), str(file), [] if notes is None else notes)


def decode(data: bytes, file: str, notes: list[str]) -> str:
    """Returns the text with plain line ends. Where the encoding had to be guessed, `notes` gains a line."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data[:400].count(0) > len(data[:400]):  # UTF-16 with no mark.
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8") or 0 in data[:400]:
            raise ModelError("this is not text, or it is damaged. Save it as UTF-8", file=file) from None
        text, guess = _from_code_page(data.removeprefix(codecs.BOM_UTF8))
        notes.append(f"it is not UTF-8, and was read as {guess}. If names look wrong, save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _from_code_page(data: bytes) -> tuple[str, str]:
    """Returns the text of bytes that are not UTF-8, and the name of the encoding that was guessed."""
    text = data.decode("utf-8", "surrogateescape")
    undecoded = re.compile("[\udc80-\udcff]")
    if 2 * len(undecoded.findall(text)) < len(re.findall(r"[^\0-\x7f]", text)):
        mended = undecoded.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        return mended, "UTF-8 mixed with cp1252"
    encoding = "cp1252"
    # Western text has accents here and there, and is too like others for statistics. Other scripts come in runs.
    if re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){2}", data):
        import charset_normalizer

        best = charset_normalizer.from_bytes(data, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    return data.decode(encoding, "replace"), encoding
