"""The hidden folder in which a batch drafts its outputs."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

PREFIX = ".streamsep-drafts-"


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The lock ends with the process, however that ends."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def drafts_folder(root: Path) -> Iterator[Path]:
    """Also clears away those of batches that were killed, where the file system has locks."""
    for earlier in root.glob(f"{PREFIX}*"):
        with contextlib.suppress(OSError), _locked(earlier):
            shutil.rmtree(earlier)
    folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=root))
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stack.enter_context(_locked(folder))
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        yield folder
