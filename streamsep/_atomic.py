"""Writes a file so that it is either whole or untouched."""

import contextlib
import os
import uuid
from pathlib import Path

from ._errors import cannot_write
from ._platform import replace


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not a regular file")
        with open(draft, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        replace(draft, target)
    except OSError as error:
        raise cannot_write(path, error.strerror) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
