"""Reading text as people save it, and writing files so that a failure loses nothing."""

import codecs
import os
import secrets
from pathlib import Path

from jaxrel.errors import ModelError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(file: Path, limit: int) -> bytes:
    try:
        with file.open("rb") as stream:
            data = stream.read(limit + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot be read: {getattr(error, 'strerror', None) or error}", file=str(file)) from None
    if len(data) > limit:
        raise ModelError(f"the file is larger than the limit of {limit // 2**20} MiB", file=str(file))
    return data


def read_text(file: Path, limit: int) -> str:
    data = read_bytes(file, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ModelError("this is not UTF-8 text. Save the file as UTF-8", file=str(file), line=line) from None


def write_atomically(file: str | os.PathLike[str], data: str | bytes) -> None:
    """The file holds either what it held or all of `data`, whatever happens meanwhile."""
    target = Path(os.path.realpath(file))
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is not a regular file")
        with draft.open("xb") as stream:
            stream.write(data.encode() if isinstance(data, str) else data)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise ModelError(f"cannot be written: {error.strerror or error}", file=os.fspath(file)) from None
    finally:
        if draft.exists():
            draft.unlink()
