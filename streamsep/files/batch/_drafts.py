"""The hidden folder in which a batch drafts its outputs."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..._platform import locked

LOCK = "lock"
PREFIX = ".streamsep-drafts-"


@contextlib.contextmanager
def drafts_folder(root: Path) -> Iterator[Path]:
    """Also clears away those of batches that were killed, where the file system has locks."""
    for earlier in root.glob(f"{PREFIX}*"):
        with contextlib.suppress(OSError):
            if not earlier.is_symlink():
                with locked(earlier / LOCK):
                    pass
                shutil.rmtree(earlier)
    folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=root))
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            stack.enter_context(locked(folder / LOCK))
        yield folder
