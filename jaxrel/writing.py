"""Writing a file so that a failure loses nothing."""

import os
import secrets
from pathlib import Path

from jaxrel.errors import ModelError


def write_atomically(file: str | os.PathLike[str], data: str | bytes) -> None:
    """Writes the file so that it holds either its old contents or all of `data`, whatever happens meanwhile."""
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
