"""What a fit will do and need, known before it reads any data."""

from __future__ import annotations

import bisect
import copy
import dataclasses
from dataclasses import dataclass
from typing import Any

from bigdmd.data.alignment import matched
from bigdmd.data.one_state import input_matrix_from
from bigdmd.data.record import Record
from bigdmd.data.resampling import needs_resampling, on_steps_of
from bigdmd.data.snapshots import record_of, snapshots_of
from bigdmd.display import Described, count_of
from bigdmd.errors import BigDMDError
from bigdmd.filling.stage import MOST_READS, FillingStage
from bigdmd.fitting import scaling
from bigdmd.fitting.compression import Compression, expansion_of
from bigdmd.fitting.expansion import DEFAULT_STATE_RANK, CompressionStage, request_for, state_rank_cap
from bigdmd.fitting.options import Options
from bigdmd.linalg.factorisation.reductions import least_triangle_bytes
from bigdmd.linalg.factorisation.request import Request
from bigdmd.linalg.factorisation.strategies import factor_work, most_reads
from bigdmd.linalg.matrix import Filled, Matrix, working_dtype
from bigdmd.model.form import Form
from bigdmd.model.history import check_long_enough
from bigdmd.model.terms import CONSTANT, CUBIC, LINEAR, QUADRATIC, Sizes, Term, terms_of, width_of
from bigdmd.names import abridge
from bigdmd.runtime.graphs import tree_tasks
from bigdmd.runtime.job import Job
from bigdmd.runtime.memory import MB, format_size

# An Ω with a side this short is factored whatever its rank. A search repeats the last step, so it has less.
EXACT_LIFT_SIDE, SEARCH_LIFT_SIDE = 1536, 1024
# A larger one is tried with a basis of this size, if its shorter side is at most the last figure.
LOW_LIFT_RANK, WIDEST_LIFT_SIDE = 384, 16384
_CHEAP_WORK = 1e11
_FEWEST_LIFTED = 48
_MOST_CUBES = 50_000
_AUTO_LIFTS = 2
_SEARCH_BYTES, DELAYED_BYTES = 160 * MB, 96 * MB
# The held-out runs of a search, and their copies, take so much more for each output, and at most the second amount.
_OUTPUT_BYTES, _MOST_OUTPUT_BYTES = MB // 2, 96 * MB


@dataclass(frozen=True, repr=False)
class Plan(Described):
    """What a fit would do and need. Made by `plan`.

    Sizes are in bytes, and are upper bounds for data of any rank unless the method is direct.

    Attributes
    ----------
    lift_shape : (int, int)
        The shape of the full lifted matrix Ω.
    lift_bytes : int
        The size of that matrix, which is never stored.
    method : str
        `"compressed"` or `"direct"`.
    state_rank : int
        The most directions of the state that are kept.
    passes : (int, int)
        The fewest and the most reads of the data.
    tasks : int
        The tasks of the first read.
    memory : int
        The lowest ceiling that will do.
    ceiling : int
        The ceiling in force.
    scratch : int
        The space for intermediate files.
    staged : bool
        Whether the data are first copied to scratch in other chunks.
    direct_work : float
        The floating-point operations of a direct fit of full-rank data.

    Examples
    --------
    >>> plan = bigdmd.plan(data, "quadratic")
    >>> plan.memory <= plan.ceiling
    True
    """

    lift_shape: tuple[int, int]
    lift_bytes: int
    method: str
    state_rank: int
    passes: tuple[int, int]
    tasks: int
    memory: int
    ceiling: int
    scratch: int
    staged: bool
    direct_work: float

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, for JSON.

        Returns
        -------
        dict

        Examples
        --------
        >>> bigdmd.plan(data).to_dict()["lift_shape"]
        (7, 200)
        """
        return dataclasses.asdict(self)

    def _facts(self) -> dict[str, str]:
        (fewest, most), (rows, columns) = self.passes, self.lift_shape
        if_noisy = f", or up to {most} if they are noisy" if most > fewest else ""
        rechunked = ", with the data rechunked" if self.staged else ""
        too_low = ", so expect the fit to be refused. Raise `memory`" if self.memory > self.ceiling else ""
        return {
            "Ω": f"{rows:,} × {columns:,} ({format_size(self.lift_bytes, round)}, never stored)",
            "method": f"{self.method}, keeping at most {count_of(self.state_rank, 'direction')}",
            "passes": f"{fewest} over the data{if_noisy}",
            "tasks": f"{self.tasks:,} in the first pass",
            "memory": f"needs {format_size(self.memory)}; the ceiling is {format_size(self.ceiling)}{too_low}",
            "scratch": f"up to {format_size(self.scratch)}{rechunked}",
            "direct fit": f"up to {self.direct_work:.1e} floating-point operations",
        }


def solve_cells(reduced_rows: int, rank: int, lift_rank: int) -> int:
    """How many numbers a solve holds: Ω's left vectors at the model's rows, the operators, and a few squares."""
    return 4 * reduced_rows * (lift_rank + rank) + 8 * lift_rank**2


def _check_history(record: Record, options: Options, what: str) -> None:
    """Refuse data in which no step has all the snapshots and inputs around it that delays and feedthrough need."""
    if options.feedthrough and any(segment.paired for segment in record.segments):
        raise BigDMDError("feedthrough needs the input at the end of each step, which pairs (X, Xs) do not have.")
    if options.delays or options.feedthrough:
        longest = max(record.segments, key=lambda segment: (segment.paired, segment.steps))
        steps = 1 + bool(options.feedthrough and not longest.last_input)
        count = options.delays if isinstance(options.delays, int) else 0
        check_long_enough(record.replace(segments=(longest,)), count, steps, what)


def _check_sweep(record: Record, options: Options) -> None:
    if not (names := record.layout.parameter_names):
        return
    count, least = len(record.by_value()), 3 if options.validation is None else 2
    if count < least:
        raise BigDMDError(
            f"The runs have too few distinct values of {abridge(names)} to hold one out: {count}, where it takes "
            f"{least}. Add runs at other values, give runs at one more as `validation`, or leave `parameters` out."
        )
    if options.B is not None or options.stable:
        name, remedy = ("stable", "; bounded=True also keeps runs from blowing up") if options.stable else ("B", "")
        raise BigDMDError(f"`{name}` cannot be made to hold at every value of a parameter. Leave it out{remedy}.")


class Problem:
    """A fit's data and options, and the decisions that follow from their shapes alone.

    `asked` has the options as given. In `options`, "auto" is replaced by the structure that is being tried.
    """

    def __init__(self, data: Any, options: Options, client: Any = None) -> None:
        self.data, self.asked = data, options
        if options.structure == "auto":  # it starts from the simplest
            options = dataclasses.replace(options, structure="linear", center=options.center is not False)
        self.options = options
        self.expansion = expansion_of(data) if isinstance(data, Compression) else None
        self.record: Record = self.expansion.record if self.expansion else record_of(data, client=client)
        record = self.record
        self.sizes = Sizes(record.inputs.shape[0], record.layout.size, features=len(record.layout.parameter_names))
        self.dtype = working_dtype(record.states.dtype, record.inputs.dtype)
        self.tolerance = options.tolerance(record.precision)
        self.direct_work = factor_work((width_of(self.terms, self.sizes), record.steps), record.steps)
        self._check()
        self.known = None if options.B is None else input_matrix_from(options.B, record.layout)
        self.validation = self._validation(client)
        # Under 1e-11 the compression can no longer stay three digits below the cut.
        too_fine = options.lift_tol is not None and options.lift_tol < 1e-11 and self.direct_work <= _CHEAP_WORK
        may_choose = options.method == "auto" and not (
            self.expansion or options.state_rank or options.delays or self.asked.choosing
        )
        self.direct = options.method == "direct" or (may_choose and too_fine)
        self.stage: CompressionStage | None = None
        self.reads_snapshots = self.expansion is None
        if self.expansion:
            self.cap = min(self.expansion.rank, options.state_rank or self.expansion.rank)
        else:
            self.cap = state_rank_cap(record.states.shape, options.state_rank, options.rank)
            request = request_for(self.cap, self.tolerance, self._directions_needed())
            defer = options.validation is None and options.B is None  # those are projected on the whole basis
            self.stage = CompressionStage(
                record,
                request,
                options.state_rank,
                options.scale,
                options.weights,
                self.direct,
                defer,
                fill=options.fill,
            )

    @property
    def terms(self) -> tuple[Term, ...]:
        return terms_of(self.options.structure, self.sizes.inputs, constant=bool(self.options.center))

    @property
    def is_heavy(self) -> bool:
        """Whether it takes much arithmetic even if the data are small."""
        return self.direct and self.direct_work > _CHEAP_WORK

    @property
    def lift_shape(self) -> tuple[int, int]:
        return width_of(self.terms, self.sizes, distinct=False), self.record.steps

    def filled(self, job: Job) -> Problem:
        """The problem with the holes of the data and of `validation` filled, which also settles their masks."""
        if not self.asked.fill:
            return self
        data = snapshots_of(self.stage.filled(job).record) if self.stage else self.data
        held = None
        if self.asked.validation is not None:
            held = snapshots_of(FillingStage(record_of(self.asked.validation), "validation-").run(job))
        return Problem(data, dataclasses.replace(self.asked, fill=False, validation=held), job.client or False)

    def without_data(self, record: Record) -> Problem:
        """A copy to send to a worker that has the compression. `record` stands in for the data's shapes."""
        problem = copy.copy(self)
        problem.data, problem.record, problem.stage, problem.expansion = None, record, None, None
        # Arrays of scales and weights may be large or lazy, and the compression has applied them.
        scale = scaling.is_on(self.asked.scale) or None
        problem.asked = dataclasses.replace(self.asked, scale=scale, weights=None)
        problem.options = dataclasses.replace(self.options, scale=scale, weights=None)
        return problem

    def is_quick_to_lift(self, directions: int) -> bool:
        """Whether one machine factors Ω in seconds, for a compression with so many directions."""
        rows = self._products_of(min(directions, self.cap))
        return factor_work((rows, self.record.steps), LOW_LIFT_RANK) <= _CHEAP_WORK

    def varied(self, **changes: Any) -> Problem:
        """A copy with some options changed. They must be ones that act after the compression."""
        problem = copy.copy(self)
        problem.options = dataclasses.replace(self.options, **changes)
        return problem

    def of_form(self, form: Form) -> Problem:
        """A copy with the form's structure, and with its number of features of the parameters."""
        problem = self.varied(structure=form.structure)
        problem.sizes = self.sizes._replace(features=form.sizes.features)
        return problem

    def on_even_steps(self, job: Job) -> Problem:
        """A copy whose validation data are resampled to the steps of the model."""
        problem = copy.copy(self)
        if self.validation is not None and needs_resampling(self.validation, clock := self.record.layout.clock):
            even = on_steps_of(clock, self.validation.checked(), job)
            problem.validation = even.replace(states=even.layout.with_gaps(even.states))  # it is checked again
        return problem

    @property
    def needs_folds(self) -> bool:
        """Whether anything is to be chosen or checked on held-out data."""
        asked = self.asked
        return self.is_searched or bool(asked.refine) or asked.continuous

    @property
    def is_searched(self) -> bool:
        """Whether candidates are compared. In a sweep they always are, for how the parameters enter."""
        return not self.asked.pinned or self.asked.choosing or bool(self.record.layout.parameter_names)

    def _directions_needed(self) -> int | None:
        """How many directions the compression must find accurately in data of no small rank. None means all.

        Directions past `rank` are orthogonal in time to those within, so they hardly change a regression on the state
        alone. A regression with inputs or products does depend on them.
        """
        rank = self.options.rank
        if rank is None or self.options.state_rank is not None:
            return None
        is_plain = set(self.terms) <= {LINEAR, CONSTANT} and self.asked.structure != "auto" and not self.sizes.features
        needed = rank if is_plain else max(2 * rank, _FEWEST_LIFTED)
        return max(needed, self.options.lift_rank or 0)

    def _check(self) -> None:
        options, record = self.options, self.record
        short = [index for index, segment in enumerate(record.segments) if segment.steps < 1]
        if short and record.times is None:  # resampling leaves out what outages have cut off
            which = f"Trajectory {short[0]} has" if len(record.segments) > 1 else "The data have"
            raise BigDMDError(
                f"{which} too few snapshots: 1, and it takes at least 2 to make a step. Leave such a trajectory out. "
                "If a file has more, name its time with time= or time_axis= (--time, --time-axis)."
            )
        _check_history(record, options, "The data")
        _check_sweep(record, options)
        if options.feedthrough and not self.sizes.inputs:
            raise BigDMDError("feedthrough says when the inputs act, and these data have none. Leave it out.")
        if options.input_scales is not None and len(options.input_scales) != self.sizes.inputs + 1:
            raise BigDMDError(
                f"input_scales needs a value for each of the {self.sizes.inputs} inputs and one for the constant, "
                f"not {len(options.input_scales)} in all."
            )
        if self.expansion and options.method == "direct":
            raise BigDMDError("method='direct' needs the raw snapshots, not a compression.")
        if self.expansion and (scaling.is_on(options.scale) or options.weights is not None):
            raise BigDMDError("scale and weights act before the compression. Give them to compress(), not to fit().")
        if scaling.needs_a_pass(options.scale):
            scaling.group_sizes(options.scale, record.layout)

    def _validation(self, client: Any) -> Record | None:
        if self.options.validation is None:
            return None
        held = record_of(self.options.validation, "validation", client)
        held = held.without_mask() if self.options.fill else held
        held = matched(held, self.record.layout, "the training data", optional=["outputs"])
        if held.times is None and any(segment.steps < 1 for segment in held.segments):
            raise BigDMDError("validation has too few snapshots: each trajectory needs at least 2.")
        _check_history(held, self.options, "validation")
        return held

    @property
    def exact_side(self) -> int:
        """The longest that Ω's shorter side may be, for Ω to be factored whatever its rank."""
        return SEARCH_LIFT_SIDE if self.is_searched else EXACT_LIFT_SIDE

    def lift_request(self, side: int, kept_rows: int | None, norm: float = 0.0, states: int = 0) -> Request:
        """How to factor an Ω with this shorter `side`. If its `states` fill much of that, a plain QR is fastest."""
        if 3 * states > side:
            return Request(0, side, self.tolerance, kept_rows=kept_rows)
        limit = side if side <= self.exact_side else LOW_LIFT_RANK
        return Request(self.tolerance, limit, self.tolerance, kept_rows=kept_rows, norm=norm)

    def states_within(self, side: int) -> int:
        """The most directions of the compression that give Ω a shorter side of at most this."""
        return max(1, self.cap) if self.record.steps <= side else self.states_with_products(side)

    def states_with_products(self, most: int) -> int:
        """The most directions of the compression that make no more than so many products."""
        return max(1, bisect.bisect_right(range(1, self.cap + 1), most, key=self._products_of))

    @property
    def highest_searched_rank(self) -> int:
        """Past this rank a model has too many states, or too many products, for a search to simulate."""
        ranks = range(1, DEFAULT_STATE_RANK + 1)
        return max(1, bisect.bisect_right(ranks, WIDEST_LIFT_SIDE, key=self._products_of))

    def _products_of(self, states: int) -> int:
        return width_of(self.terms, self.sizes._replace(states=states))

    def most_lifted(self, rank: int) -> int:
        """The most directions whose products are lifted in good time, even where Ω has a small rank or few columns."""
        if self.options.state_rank is not None:
            return self.cap
        if CUBIC in self.terms:
            rows = _CHEAP_WORK / (2 * LOW_LIFT_RANK * self.record.steps)
            return max(1, rank, round((6 * min(rows, _MOST_CUBES)) ** (1 / 3)))
        if QUADRATIC in self.terms and self.is_searched and self.record.steps <= self.exact_side:
            return max(rank, DEFAULT_STATE_RANK)
        return self.cap

    def _lift_needs(self, job: Job) -> tuple[int, int]:
        """The largest task and the scratch space of factoring Ω, in bytes, unless its basis has to be widened."""
        steps, options = self.record.steps, self.options
        of_outputs = min(_MOST_OUTPUT_BYTES, _OUTPUT_BYTES * self.record.outputs.shape[0]) * self.needs_folds
        if options.delays:  # the stored coordinates are all that grows with the data
            return DELAYED_BYTES + of_outputs, 4 * min(self.cap, SEARCH_LIFT_SIDE) * steps * self.dtype.itemsize
        widest = self.cap if options.state_rank else self.states_within(WIDEST_LIFT_SIDE)
        sizes = {widest, self.states_within(self.exact_side)}
        sizes = {min(size, self.most_lifted(options.rank or 0)) for size in sizes}
        if self.direct:
            sizes = {self.sizes.states} | (sizes if self.needs_folds else set())
        needs = []
        for size in sizes:
            omega: Matrix = Filled((self._products_of(size), steps), 0, self.dtype)
            rank = min(size, options.rank or self.cap)
            kept = self._products_of(rank)
            is_solved_once = options.B is None and (not self.needs_folds or size > self.cap)
            request = self.lift_request(min(omega.shape), kept if is_solved_once else None)
            lift_rank, item = min(request.limit, *omega.shape), self.dtype.itemsize
            task = max(
                request.tiling(omega, job).task_bytes + 16 * MB,
                least_triangle_bytes(max(self.cap, lift_rank + rank) + self.record.outputs.shape[0], item),
                solve_cells(kept, rank, lift_rank) * item if options.rank else 0,
            )
            w_bytes = (1 + self.sizes.inputs + size) * steps * item
            if self.needs_folds:
                task += min(_SEARCH_BYTES, 200 * w_bytes) + of_outputs
            needs.append((task, request.scratch_bytes(omega, job) + w_bytes))
        return max(task for task, _ in needs), max(scratch for _, scratch in needs)

    def needs(self, job: Job) -> tuple[int, int]:
        """The largest task and the scratch space, in bytes."""
        task_bytes, scratch = self._lift_needs(job)
        if self.asked.structure == "auto":
            scratch += _AUTO_LIFTS * self.varied(structure="quadratic", delays=0)._lift_needs(job)[1]  # noqa: SLF001
        if (record := self.record).times is not None:
            scratch += (self.cap + self.sizes.inputs + record.outputs.shape[0]) * record.steps * self.dtype.itemsize
        if self.options.fill and self.validation is not None:
            scratch += FillingStage(self.validation).scratch_bytes(job)
        if self.stage is not None:
            compressions = 1 + (self.asked.scale is None and len(self.record.layout.variables) > 1)
            return max(task_bytes, self.stage.task_bytes(job)), scratch + compressions * self.stage.scratch_bytes(job)
        return task_bytes, scratch

    def reserve(self, job: Job) -> None:
        """Refuse the fit if it needs more memory than the job has, and otherwise set its scratch space aside."""
        remedy = "use method='compressed'" if self.direct else "lower `state_rank`"
        least = self.least_task_bytes(job)
        job.require(least, "This fit", self.stage.remedy_for(least, remedy) if self.stage else remedy)
        task_bytes, scratch_bytes = self.needs(job)
        stage, remote = self.stage, self.record.states.remote
        job.reserve_scratch(scratch_bytes, task_bytes, lambda: stage.identify(job) if stage else None, remote=remote)

    def least_task_bytes(self, job: Job) -> int:
        """The largest task's bytes when blocks are at their smallest. With more room, they grow to use it."""
        cramped = copy.copy(job)
        cramped.room = 0
        return max(self._lift_needs(cramped)[0], self.stage.task_bytes(cramped) if self.stage else 0)

    def plan(self, job: Job) -> Plan:
        task_bytes, scratch = self.least_task_bytes(job), self.needs(job)[1]
        passes, bands, staged = (0, 0), 0, False
        if self.stage is not None:
            tiling = self.stage.request.tiling(self.record.states, job)
            bands, staged = len(tiling.bands), tiling.staged
            fewest = 1 + scaling.needs_a_pass(self.options.scale) + self.direct
            more = 0 if staged or self.direct else most_reads(self.record.states.shape, self.stage.request) - 1
            passes = (fewest + self.options.fill, fewest + more + MOST_READS * self.options.fill)
        return Plan(
            self.lift_shape,
            self.lift_shape[0] * self.lift_shape[1] * self.dtype.itemsize,
            "direct" if self.direct else "compressed",
            self.sizes.states if self.direct else self.cap,
            passes,
            tree_tasks(bands),
            job.ceiling_for(task_bytes),
            job.ceiling,
            scratch,
            staged,
            self.direct_work,
        )
