"""Replaces a set of outputs only once the new set is whole."""

import contextlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ..._errors import FileError, cannot_write
from ..._platform import locked, replace, uninterrupted

LOCK = "lock"
PREFIX, PRECIOUS_PREFIX = ".streamsep-drafts-", "unfinished-"
LOCKING_SECONDS = 60  # a folder that is younger, and empty, may be about to be locked


class Abandoned(KeyboardInterrupt):
    """An interruption that has left the earlier outputs as they were."""


@contextlib.contextmanager
def drafts_folder(root: Path) -> Iterator[Path]:
    """Also clears away those of runs that were killed, where the file system has locks."""
    for earlier in root.glob(f"{PREFIX}*"):
        with contextlib.suppress(OSError):
            young = time.time() - earlier.stat().st_mtime < LOCKING_SECONDS
            if not (earlier.is_symlink() or (young and set(os.listdir(earlier)) <= {LOCK})):
                with locked(earlier / LOCK):
                    pass
                shutil.rmtree(earlier)
    folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=root))
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            stack.enter_context(locked(folder / LOCK))
        (folder / "in use").touch()
        yield folder


def _naming_targets(error: FileError, drafts: dict[Path, tuple[Path, Path]]) -> FileError:
    message = str(error)
    for target, (draft, _) in drafts.items():
        message = message.replace(str(draft), str(target))
    return FileError(message)


class Staging:
    """Says where to write each output. Drafts that were not committed go as the `with` block ends.

    If none of the `tracks` exists, only a file that would be replaced is drafted. The rest is
    written in place, so a run that is interrupted leaves what it has. With a folder to work
    `within`, all is drafted there anyway.
    Drafts that are `precious` lie in a visible folder, and stay unless they are discarded.
    """

    def __init__(
        self, tracks: Sequence[Path], within: Path | None = None, precious: bool = False
    ) -> None:
        self._tracks, self._within, self._precious = tracks, within, precious
        self._earlier = {track for track in tracks if track.is_file()}
        self._has_earlier_tracks = bool(self._earlier)
        self._drafts: dict[Path, tuple[Path, Path]] = {}  # by target: the draft, and its place
        self._folders: dict[Path, Path] = {}  # by the folder that they serve
        self._in_place: set[Path] = set()
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> "Staging":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        drafts = dict(self._drafts)
        if self._precious and drafts:
            for folder in self._folders.values():
                logging.getLogger("streamsep").warning(
                    f"the earlier recording is unchanged, and the new one is in {folder}"
                )
        else:
            self.discard()
        if drafts and self.replaced and isinstance(error, KeyboardInterrupt):
            raise Abandoned(*error.args) from None
        if drafts and isinstance(error, FileError):
            raise _naming_targets(error, drafts) from error

    @property
    def replaced(self) -> list[Path]:
        """The files that a commit would replace or remove."""
        return sorted(self._earlier)

    @contextlib.contextmanager
    def attempt(self, target: Path) -> Iterator[Path]:
        """Gives its draft, which a failure takes out of the set."""
        draft = self.draft(target)
        try:
            yield draft
        except Exception as error:
            if target not in self._drafts:
                raise
            drafts = {target: self._drafts.pop(target)}
            draft.unlink(missing_ok=True)
            if isinstance(error, FileError):
                raise _naming_targets(error, drafts) from error
            raise

    def draft(self, target: Path) -> Path:
        """A link is followed, as in writing to it. A device or a pipe is written to directly."""
        special = target.exists() and not target.is_file()
        fresh = not (self._has_earlier_tracks or target.exists())
        if not self._within and (special or fresh or target in self._in_place):
            self._in_place.add(target)
            return target
        if target.is_file():
            self._earlier.add(target)
        if target not in self._drafts:
            place = target if self._within else Path(os.path.realpath(target))
            try:
                self._drafts[target] = self._folder(place.parent) / target.name, place
            except OSError as error:
                raise cannot_write(target, error.strerror) from error
        return self._drafts[target][0]

    def _folder(self, beside: Path) -> Path:
        """On the same file system, so that a draft can be renamed."""
        if beside not in self._folders:
            if self._precious:
                folder = tempfile.mkdtemp(prefix=PRECIOUS_PREFIX, dir=beside)
            else:
                root = self._within or self._cleanup.enter_context(drafts_folder(beside))
                folder = tempfile.mkdtemp(dir=root)
            self._folders[beside] = Path(folder)
        return self._folders[beside]

    def commit(self, warn: Callable[[str], None]) -> None:
        """All the drafts take their places, or none. An earlier track that has no successor is
        removed, since it would pass for one more talker."""
        written = {target: pair for target, pair in self._drafts.items() if pair[0].exists()}
        stale = sorted(self._earlier.intersection(self._tracks).difference(written))
        try:
            for target in written:
                draft, place = written[target]
                with open(draft, "r+b") as file:
                    os.fsync(file.fileno())
                with contextlib.suppress(OSError):
                    shutil.copymode(place, draft)
            with uninterrupted(), contextlib.ExitStack() as undo:
                for target in written:
                    self._put(*written[target], undo)
                for target in stale:
                    self._put(None, target, undo)
                undo.pop_all()
                self.discard()
        except OSError as error:
            raise cannot_write(target, error.strerror) from error
        if stale:
            names = ", ".join(map(str, stale))
            warn(f"this run has other tracks than the earlier one, so it also removed {names}")

    def _put(self, draft: Path | None, place: Path, undo: contextlib.ExitStack) -> None:
        """A `draft` of None removes what is there."""
        if place.is_file() or place.is_symlink():
            backup = Path(tempfile.mkdtemp(dir=self._folder(place.parent)), place.name)
            try:
                os.link(place, backup, follow_symlinks=False)  # so that its name is never missing
            except (OSError, NotImplementedError):
                replace(place, backup)
            undo.callback(replace, backup, place)
        if draft:
            replace(draft, place)
            undo.callback(replace, place, draft)
        else:
            place.unlink(missing_ok=True)

    def discard(self) -> None:
        for folder in self._folders.values():
            shutil.rmtree(folder, ignore_errors=True)
        self._cleanup.close()
        self._drafts, self._folders = {}, {}
