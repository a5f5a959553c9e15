"""The host's end of a helper process, and the messages between the two; see `ss_link`."""

import os
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from .binding import check, ffi, lib, owned
from .engine import Engine

HEADER = struct.Struct("=IIq")


class Kind(IntEnum):
    HELLO = lib.SS_HELLO
    LOADED = lib.SS_LOADED
    CONTROLS = lib.SS_CONTROLS
    STATE = lib.SS_STATE
    FILTERS = lib.SS_FILTERS
    REPORT = lib.SS_REPORT
    TURNS = lib.SS_TURNS
    AUDIO = lib.SS_AUDIO
    GATE_MODEL = lib.SS_GATE_MODEL
    LEAKS = lib.SS_LEAKS
    SHARERS = lib.SS_SHARERS
    TALKERS = lib.SS_TALKERS
    DUE = lib.SS_DUE
    BYE = lib.SS_BYE
    STEREO = lib.SS_STEREO
    EVENTS = lib.SS_EVENTS


def packed_command(command: Sequence[str]) -> bytes:
    return b"".join(os.fsencode(argument) + b"\0" for argument in command)


class Link:
    def __init__(self, engine: Engine, command: Sequence[str]) -> None:
        packed, self._owner = packed_command(command), os.getpid()
        owner = self._owner

        # The engine must outlive the link. A forked copy has neither the threads nor the helper.
        def destroy(handle: Any, engine: Engine = engine, getpid: Any = os.getpid) -> None:
            if getpid() == owner:
                lib.ss_link_destroy(handle)

        self._handle = owned(lib.ss_link_create(engine.handle, packed, len(packed)), destroy)

    def start(self) -> None:
        check(lib.ss_link_start(self._handle))

    def stop(self, seconds: float) -> None:
        if os.getpid() == self._owner:
            lib.ss_link_stop(self._handle, seconds)

    def put(self, kind: Kind, content: bytes) -> None:
        check(lib.ss_link_put(self._handle, kind, content, len(content)))

    def get(self, kind: Kind) -> bytes:
        content = bytearray()
        while (
            size := lib.ss_link_get(self._handle, kind, ffi.from_buffer(content), len(content))
        ) > len(content):
            content = bytearray(size)
        return bytes(content[:size])

    def status(self) -> Any:
        status = ffi.new("ss_link_status *")
        lib.ss_link_read_status(self._handle, status)
        return status
