"""The loops that step a model, written in LLVM's language for `compiled.py` to turn into machine code."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

LANES = 8
# The arguments of every loop, in order: those of any model, then those of Runge-Kutta, then those of a hold.
WHOLE_ARRAYS = ("chosen", "factors", "places", "sources", "held_rows")
REAL_ARRAYS = (
    *("coefficients", "history", "sums"),
    *("lengths", "tableau", "stage", "start"),
    *("centre", "whitening", "held", "pull"),
)
COUNTS = (
    *("models", "runs", "model_stride", "run_stride", "steps", "width", "rows", "copies", "blocks", "products"),
    *("first_state", "states", "substeps"),
    *("entries", "held_count", "held_blocks"),
)
# For each stage of the classical rule: its share of the change, and how far on the next stage is taken.
TABLEAU = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


def loop_source(vectors: int, degree: int, runge_kutta: bool, holds: bool) -> str:
    """The source of a function `advance`, for rows in blocks of so many `vectors`, and products of `degree` factors.

    for model, run, step in product(range(models), range(runs), range(steps)):
        w, following = history[model, run, step : step + 2]
        following[places] = [*polynomial(held(w)), *held(w)[sources]]
        if runge_kutta:  # those were the outputs and the rates, and the rates now give way to the states
            integrate(w, following, lengths[run, step])
    """
    writer = _Writer(vectors, degree, holds)
    code, given = writer.code, writer.given
    with writer.loop(given.models) as model, writer.loop(given.runs) as run, writer.loop(given.steps) as step:
        own_run = writer.at(given.history, code.mul(model, given.model_stride), code.mul(run, given.run_stride))
        w = writer.at(own_run, code.mul(step, given.width))
        following = writer.at(w, given.width)
        held = writer.held(w)
        writer.polynomial(model, held)
        writer.place(held, following)
        if runge_kutta:
            writer.integrate(model, w, following, writer.entry(given.lengths, code.mul(run, given.steps), step))
    code.ret_void()
    return str(code.module)


class _Writer:
    """Emits the parts of the function. `given` has its arguments by name."""

    def __init__(self, vectors: int, degree: int, holds: bool) -> None:
        from llvmlite import ir

        self.vectors, self.degree, self.holds = vectors, degree, holds
        self.whole, self.real, self.vector = ir.IntType(64), ir.DoubleType(), ir.VectorType(ir.DoubleType(), LANES)
        kinds = [self.whole.as_pointer()] * len(WHOLE_ARRAYS) + [self.real.as_pointer()] * len(REAL_ARRAYS)
        signature = ir.FunctionType(ir.VoidType(), kinds + [self.whole] * len(COUNTS))
        function = ir.Function(ir.Module(), signature, "advance")
        self.given = SimpleNamespace(**dict(zip((*WHOLE_ARRAYS, *REAL_ARRAYS, *COUNTS), function.args, strict=True)))
        self.code = ir.IRBuilder(function.append_basic_block())

    def at(self, array: Any, *offsets: Any) -> Any:
        """The address in an array at the sum of the offsets."""
        return self.code.gep(array, [functools.reduce(self.code.add, offsets)])

    def entry(self, array: Any, *offsets: Any) -> Any:
        return self.code.load(self.at(array, *offsets), align=8)

    @contextlib.contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """Emit `for index in range(count)` around the code of the block. The count must be at least 1."""
        code = self.code
        before, body, after = code.block, code.append_basic_block(), code.append_basic_block()
        code.branch(body)
        code.position_at_end(body)
        index = code.phi(self.whole)
        yield index
        following = code.add(index, self.whole(1))
        index.add_incoming(self.whole(0), before)
        index.add_incoming(following, code.block)
        code.cbranch(code.icmp_signed("<", following, count), body, after)
        code.position_at_end(after)

    def copy(self, source: Any, target: Any, count: Any) -> None:
        with self.loop(count) as index:
            self.code.store(self.entry(source, index), self.at(target, index))

    def sum_of_products(self, count: Any, factors: Callable[[Any], tuple[Any, Any]]) -> Any:
        """Emit `sum(prod(factors(index)) for index in range(count))`, where the two factors are vectors."""
        code, before = self.code, self.code.block
        with self.loop(count) as index:
            so_far = code.phi(self.vector)
            total = code.fadd(so_far, code.fmul(*factors(index), flags=["contract"]), flags=["contract"])
            so_far.add_incoming(self.vector(None), before)
            so_far.add_incoming(total, code.block)
        return total

    def held(self, w: Any) -> Any:
        """Emit this if the model has a hold, and return the address of the result:

        offsets = w[held_rows] - centre
        if (distance := norm(whitening @ offsets)) > 1:
            held[:entries] = w[:entries]
            held[held_rows] = centre + offsets / distance
        """
        if not self.holds:
            return w
        code, given = self.code, self.given
        whitening = code.bitcast(given.whitening, self.vector.as_pointer())

        def offset(index: Any) -> Any:
            return code.fsub(self.entry(w, self.entry(given.held_rows, index)), self.entry(given.centre, index))

        def whitened_twice(block: Any) -> tuple[Any, Any]:
            columns = self.at(whitening, code.mul(block, given.held_count))
            whitened = self.sum_of_products(
                given.held_count, lambda index: (self.entry(columns, index), self._in_each_lane(offset(index)))
            )
            return whitened, whitened

        squares = self.sum_of_products(given.held_blocks, whitened_twice)
        square = functools.reduce(code.fadd, [code.extract_element(squares, self.whole(lane)) for lane in range(LANES)])
        is_outside = code.fcmp_ordered(">", square, self.real(1))
        with code.if_then(is_outside):
            distance = code.call(code.module.declare_intrinsic("llvm.sqrt", [self.real]), [square])
            self.copy(w, given.held, given.entries)
            with self.loop(given.held_count) as index:
                drawn_back = code.fadd(self.entry(given.centre, index), code.fdiv(offset(index), distance))
                code.store(drawn_back, self.at(given.held, self.entry(given.held_rows, index)))
        return code.select(is_outside, given.held, w)

    def polynomial(self, model: Any, w: Any) -> None:
        """Emit this, where `own[k]` and `sums[block]` each take so many `vectors`, which stay in the registers:

        for block, own in enumerate(coefficients[chosen[model]]):
            sums[block] = sum(own[k] * prod(w[factors[k]]) for k in range(products))
        """
        code, given, whole = self.code, self.given, self.whole
        coefficients, sums = (code.bitcast(each, self.vector.as_pointer()) for each in (given.coefficients, given.sums))
        with self.loop(given.blocks) as block:
            number = code.add(code.mul(self.entry(given.chosen, model), given.blocks), block)
            own = self.at(coefficients, code.mul(number, code.mul(given.products, whole(self.vectors))))
            before = code.block
            with self.loop(given.products) as k:
                so_far, totals = [code.phi(self.vector) for _ in range(self.vectors)], []
                indices = self.at(given.factors, code.mul(k, whole(self.degree)))
                values = [self.entry(w, self.entry(indices, whole(index))) for index in range(self.degree)]
                product = self._in_each_lane(functools.reduce(code.fmul, values))
                column = self.at(own, code.mul(k, whole(self.vectors)))
                for index, part in enumerate(so_far):
                    term = code.fmul(self.entry(column, whole(index)), product, flags=["contract"])
                    totals.append(code.fadd(part, term, flags=["contract"]))
                    part.add_incoming(self.vector(None), before)
                    part.add_incoming(totals[-1], code.block)
            for index, total in enumerate(totals):
                code.store(total, self.at(sums, code.mul(block, whole(self.vectors)), whole(index)), align=8)

    def _in_each_lane(self, value: Any) -> Any:
        from llvmlite import ir

        first = self.code.insert_element(self.vector(ir.Undefined), value, ir.IntType(32)(0))
        return self.code.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    def place(self, w: Any, following: Any) -> None:
        """Emit `following[places] = [*sums[:rows], *w[sources]]`."""
        code, given = self.code, self.given
        with self.loop(given.rows) as row:
            code.store(self.entry(given.sums, row), self.at(following, self.entry(given.places, row)))
        with code.if_then(code.icmp_signed(">", given.copies, self.whole(0))), self.loop(given.copies) as row:
            copied = self.entry(w, self.entry(given.sources, row))
            code.store(copied, self.at(following, self.entry(given.places, given.rows, row)))

    def integrate(self, model: Any, w: Any, following: Any, length: Any) -> None:
        """Emit this, where z and `trial` are the states within `following` and within `stage`:

        stage[:] = w[: first_state + states]
        z[:] = trial
        for _ in range(substeps):
            start[:] = trial[:] = z
            for share, onward in tableau:
                change = length * (polynomial(held(stage))[:states] + pull * (held(stage) - stage)[first_state:])
                z += share * change
                trial[:] = start + onward * change
        """
        code, given, whole = self.code, self.given, self.whole
        z, trial = (self.at(each, given.first_state) for each in (following, given.stage))
        self.copy(w, given.stage, code.add(given.first_state, given.states))
        self.copy(trial, z, given.states)
        with self.loop(given.substeps):
            self.copy(z, given.start, given.states)
            self.copy(z, trial, given.states)
            with self.loop(whole(len(TABLEAU))) as number:
                share, onward = (self.entry(given.tableau, code.mul(number, whole(2)), whole(each)) for each in (0, 1))
                held = self.held(given.stage)
                self.polynomial(model, held)
                with self.loop(given.states) as row:
                    rate = self.entry(given.sums, row)
                    if self.holds:
                        back = code.fsub(self.entry(held, given.first_state, row), self.entry(trial, row))
                        rate = code.fadd(rate, code.fmul(self.entry(given.pull, whole(0)), back))
                    change = code.fmul(length, rate)
                    code.store(code.fadd(self.entry(z, row), code.fmul(share, change)), self.at(z, row))
                    code.store(code.fadd(self.entry(given.start, row), code.fmul(onward, change)), self.at(trial, row))
