"""What the user named, and one run of data once its arrays have their roles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bigdmd.data.layout import Coordinate, Variable
from bigdmd.data.time.clock import Clock
from bigdmd.data.time.spans import Span
from bigdmd.data.time.stamps import Stamps
from bigdmd.errors import BigDMDError
from bigdmd.formats.meshes import AnyMesh
from bigdmd.linalg.matrix import Matrix, join

SIGNALS = ("inputs", "outputs")


@dataclass(frozen=True)
class Roles:
    """The user's arguments on how to read a source, and what follows from how the data came.

    If `single`, the source holds one snapshot; `positions` are then the columns of a table that place its points, if
    they are known. With `time_last`, an array that does not say otherwise has time on its last axis.

    `parameters` are names within the source, and `patterns` may find more in the names of its groups. With `apart`,
    files are not joined, since they may yet get different parameters. `run_count` is then the number of runs that the
    user gave values for. With `may_reorder`, nothing from elsewhere is paired with a table's rows by their places.
    """

    states: Any = None
    inputs: Any = None
    outputs: Any = None
    time: Any = None
    time_axis: int | str | None = None
    trajectory_axis: int | str | None = None
    each: str | None = None
    single: bool = False
    positions: tuple[str, ...] | None = None
    time_last: bool = False
    span: Span = field(default_factory=Span)
    parameters: tuple[str, ...] = ()
    patterns: tuple[str, ...] = ()
    apart: bool = False
    run_count: int | None = None
    may_reorder: bool = False


class Excerpt(NamedTuple):
    """Which snapshots of a source are `kept`, out of the `total` that it has."""

    total: int
    kept: range


@dataclass(frozen=True)
class Signal:
    """Inputs or outputs: one row for each name. `stamps` are its own times, until it is matched to the states.

    `step` is there if the source has a clock that may not start at the right time.
    """

    matrix: Matrix
    names: list[str]
    stamps: Stamps | None = None
    step: Clock | None = None


@dataclass
class Trajectory:
    """A run, or a part of one, whose arrays have their roles but are not yet checked. `blocks` stack to its states.

    `origin` names its file or array. `step` is dt where the source gives that and no stamps. `guess` says so if nothing
    told which axis is time, `time_note` holds unless dt is given, and `notes` are other things that were assumed.
    `excerpt` is there if only the files in the user's span were opened.
    """

    variables: list[Variable]
    blocks: list[Matrix]
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    mesh: AnyMesh | None = None
    inputs: Signal | None = None
    outputs: Signal | None = None
    stamps: Stamps | None = None
    step: float | None = None
    time_name: str = "time"
    maskable: bool = False
    paired: bool = False
    origin: str = ""
    guess: str | None = None
    time_note: str | None = None
    notes: list[str] = field(default_factory=list)
    excerpt: Excerpt | None = None
    parameters: dict[str, float] = field(default_factory=dict)

    @property
    def snapshots(self) -> int:
        return self.blocks[0].shape[1]

    @property
    def states(self) -> Matrix:
        return join(self.blocks, 0)

    @property
    def maskable_blocks(self) -> list[Matrix]:
        """The blocks to search for points that are always missing. There are none if the source cannot mark any."""
        return self.blocks if self.maskable else []


def plain_variable(name: str, shape: tuple[int, ...]) -> Variable:
    """A variable whose dimensions have made-up names, for an array without labels."""
    stem = "state" if name == "states" else f"{name}_dim"
    return Variable(name, shape, (stem,) if len(shape) == 1 else tuple(f"{stem}_{i}" for i in range(len(shape))))


def numbered(stem: str, count: int) -> list[str]:
    """Names for so many things: the stem for one, and the stem with 0, 1, … for several."""
    return [stem] if count == 1 else [f"{stem}{index}" for index in range(count)]


def stack_signals(parts: Sequence[Signal], role: str) -> Signal | None:
    """Several inputs, or several outputs, as one signal. None if there are none."""
    if len({part.matrix.shape[1] for part in parts}) > 1:
        lengths = ", ".join(f"{part.names[0]} has {part.matrix.shape[1]}" for part in parts)
        raise BigDMDError(f"The {role} differ in length: {lengths}. Give each one value for each snapshot.")
    if not parts:
        return None
    stamps = common_stamps({part.names[0]: part.stamps for part in parts})
    return Signal(join([part.matrix for part in parts], 0), [name for part in parts for name in part.names], stamps)


def common_stamps(by_name: dict[str, Stamps | None]) -> Stamps | None:
    """The stamps that some arrays of one length share, or None if none has any. Raises if they disagree."""
    stamped = [(name, stamps) for name, stamps in by_name.items() if stamps is not None]
    for name, stamps in stamped[1:]:
        first_name, first = stamped[0]
        if (place := first.first_difference(stamps)) is not None:
            raise BigDMDError(
                f"{name} and {first_name} are not at the same times: snapshot {place} is at {stamps.values[place]} "
                f"in one and at {first.values[place]} in the other. Cut or resample them to the same times."
            )
    return stamped[0][1] if stamped else None
