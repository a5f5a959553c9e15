"""The exceptions that streamsep raises."""


class StreamsepError(Exception):
    """Base of every error that streamsep raises. The message names the cause and the remedy."""


class InputError(StreamsepError, ValueError):
    """An argument, an array or the content of a file cannot be used."""


class FileError(StreamsepError, OSError):
    """A file cannot be opened or written."""


class DeviceError(StreamsepError):
    """An audio device is missing, refuses a setting or has stopped."""


class NothingLearned(InputError):
    """There is no model to save yet."""


def cannot_write(name: object, reason: object) -> FileError:
    return FileError(f"cannot write {name}: {reason}; check its folder and the free space")
