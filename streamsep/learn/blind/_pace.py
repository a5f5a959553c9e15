"""How much work a chain needs."""

from typing import NamedTuple


class Pace(NamedTuple):
    ilrma: tuple[int, int]  # iterations of a pass, without and with a restart
    fastmnmf: tuple[int, int]
    young: float  # seconds, under which a model gets more iterations
    hungry: float  # seconds, under which it takes every frame
    patience: float  # scales the time from one update to the next
    polish: tuple[bool, ...]  # the passes before file mode uses a model: whether each restarts
    polish_effort: float


# Two rows settle within a few iterations, and a wrong start is rare. More rows that get too few
# can lose a source for good, and so can held notes, or a source that moves.
BRISK = Pace(
    (1, 8), (3, 5), young=2, hungry=3, patience=1.5, polish=(False, False), polish_effort=4
)
THOROUGH = Pace(
    (2, 10), (4, 6), young=8, hungry=15, patience=1, polish=(True, False, False), polish_effort=5
)
