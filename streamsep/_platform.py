"""All that differs between Linux, macOS and Windows."""

import contextlib
import errno
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NoReturn

if sys.platform == "win32":
    import ctypes
    import msvcrt

    BINARY = os.O_BINARY
    STOP_SIGNALS = [signal.SIGTERM, signal.SIGBREAK]
    LIBRARY_SUFFIX = ".dll"
    STANDARD_ERROR, ESCAPE_SEQUENCES = -12, 4  # for the console's functions
else:
    import fcntl

    BINARY = 0
    STOP_SIGNALS = [signal.SIGTERM]
    LIBRARY_SUFFIX = ".dylib" if sys.platform == "darwin" else ".so"

REPLACE_ATTEMPTS = 10


def binary(descriptor: int) -> int:
    """Windows would otherwise turn line ends, and stop at the first byte 26."""
    if sys.platform == "win32":
        msvcrt.setmode(descriptor, BINARY)
    return descriptor


def prepare_terminal() -> None:
    """The output's encoding may lack the letters of a name, as in a pipe on Windows. Its old
    console also shows escape sequences as text until told not to."""
    if isinstance(sys.stdout, io.TextIOWrapper) and (
        sys.stdout.errors == "strict" or sys.platform == "win32"
    ):
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.platform == "win32":
        system, mode = ctypes.windll.kernel32, ctypes.c_ulong()
        console = ctypes.c_void_p(system.GetStdHandle(STANDARD_ERROR))
        if system.GetConsoleMode(console, ctypes.byref(mode)):
            system.SetConsoleMode(console, mode.value | ESCAPE_SEQUENCES)


def is_broken_pipe(error: OSError) -> bool:
    """For an error in writing to a pipe. Windows calls that an invalid argument."""
    return error.errno == errno.EPIPE or (sys.platform == "win32" and error.errno == errno.EINVAL)


def reason_for(error: OSError, path: str | os.PathLike[str]) -> str:
    """Of a failure to open a file. Windows denies permission where it means a directory."""
    denied = isinstance(error, PermissionError) and os.path.isdir(path)
    return os.strerror(errno.EISDIR) if denied else str(error.strerror)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Holds back Ctrl-C and the stop signals until the block ends.

    A call into libsndfile needs that, since an exception in one of its callbacks is lost.
    """
    arrived: list[int] = []
    handlers = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, *STOP_SIGNALS):
                if callable(handler := signal.getsignal(number)):
                    handlers[number] = handler
                    signal.signal(number, lambda number, _: arrived.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if arrived:
            signal.raise_signal(arrived[0])


def replace(source: Path, target: Path) -> None:
    """Windows refuses while another program has the target open, as scanners do for a moment."""
    for attempts_left in range(REPLACE_ATTEMPTS if sys.platform == "win32" else 1)[::-1]:
        try:
            return os.replace(source, target)
        except PermissionError as error:
            if not attempts_left:
                reason = f"{error.strerror} (is it open in another program?)"
                raise PermissionError(error.errno, reason, str(target)) from error
            time.sleep(0.1)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Raises OSError if another holds the lock, which ends with its process, however that ends."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


def cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def plugin_folder(format: str) -> Path:
    """The user's own, for "lv2" or "vst3"."""
    if sys.platform == "win32":
        if format == "vst3":
            return Path(os.environ["LOCALAPPDATA"], "Programs", "Common", "VST3")
        return Path(os.environ["APPDATA"], "LV2")
    if sys.platform == "darwin":
        return Path.home() / "Library/Audio/Plug-Ins" / format.upper()
    return Path.home() / f".{format}"


def common_plugin_folder(format: str) -> Path | None:
    """That of all users, where some hosts look in no other."""
    if sys.platform != "win32" or format != "vst3":
        return None
    return Path(os.environ.get("COMMONPROGRAMFILES", r"C:\Program Files\Common Files"), "VST3")


def loader_settings() -> list[str]:
    """As this Python has them. A host that bundles its own libraries would break it with its."""
    names = ["LD_LIBRARY_PATH", "LD_PRELOAD", "DYLD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH"]
    return [] if sys.platform == "win32" else [f"{n}={os.environ.get(n, '')}" for n in names]


def helper_command() -> list[str]:
    """It finds the packages where this interpreter does, and runs no script of the user's."""
    paths = [os.path.abspath(path) for path in sys.path if path] + [str(Path(__file__).parents[1])]
    program = (
        f"import os, sys; sys.path[:] = {paths!a}; os.environ['OPENBLAS_NUM_THREADS'] = '1';"
        " from streamsep.stream._helper import main; main()"
    )
    return [sys.executable, "-E", "-c", program]


def exit_now() -> NoReturn:
    os._exit(0)


def become_helper() -> tuple[BinaryIO, BinaryIO]:
    """Takes the standard streams for the link alone, and ends when the host does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal's Ctrl-C is for the host
    if sys.platform != "win32":
        os.closerange(3, 4096)  # the host's devices and files
        threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    streams = os.fdopen(binary(os.dup(0)), "rb"), os.fdopen(binary(os.dup(1)), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return streams


def _end_with(parent: int) -> None:
    """A fork of the host could hold the link open."""
    while os.getppid() == parent:
        time.sleep(1)
    exit_now()
