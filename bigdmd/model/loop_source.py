"""The loops that step a model, written in LLVM's language for `compiled.py` to turn into machine code."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

LANES = 8
# The arguments of both loops, in order. Only Runge-Kutta reads those from "lengths" on, and from "first_state" on.
WHOLE_ARRAYS = ("chosen", "factors", "places", "sources")
REAL_ARRAYS = ("coefficients", "history", "sums", "lengths", "tableau", "stage", "start")
COUNTS = (
    *("models", "runs", "model_stride", "run_stride", "steps", "width", "rows", "copies", "blocks", "products"),
    *("first_state", "states", "substeps"),
)
# For each stage of the classical rule: its share of the change, and how far on the next stage is taken.
TABLEAU = ((1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0))


def loop_source(vectors: int, degree: int, runge_kutta: bool) -> str:
    """The source of a function `advance`, for rows in blocks of so many `vectors`, and products of `degree` factors.

    for model, run, step in product(range(models), range(runs), range(steps)):
        w, following = history[model, run, step : step + 2]
        following[places] = [*polynomial(w), *w[sources]]
        if runge_kutta:  # those were the outputs and the rates, and the rates now give way to the states
            integrate(w, following, lengths[run, step])
    """
    writer = _Writer(vectors, degree)
    code, given = writer.code, writer.given
    with writer.loop(given.models) as model, writer.loop(given.runs) as run, writer.loop(given.steps) as step:
        own_run = writer.at(given.history, code.mul(model, given.model_stride), code.mul(run, given.run_stride))
        w = writer.at(own_run, code.mul(step, given.width))
        following = writer.at(w, given.width)
        writer.polynomial(model, w)
        writer.place(w, following)
        if runge_kutta:
            writer.integrate(model, w, following, writer.entry(given.lengths, code.mul(run, given.steps), step))
    code.ret_void()
    return str(code.module)


class _Writer:
    """Emits the parts of the function. `given` has its arguments by name."""

    def __init__(self, vectors: int, degree: int) -> None:
        from llvmlite import ir

        self.vectors, self.degree, self.whole, real = vectors, degree, ir.IntType(64), ir.DoubleType()
        self.vector = ir.VectorType(real, LANES)
        kinds = [self.whole.as_pointer()] * len(WHOLE_ARRAYS) + [real.as_pointer()] * len(REAL_ARRAYS)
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
                change = length * polynomial(stage)[:states]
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
                self.polynomial(model, given.stage)
                with self.loop(given.states) as row:
                    change = code.fmul(length, self.entry(given.sums, row))
                    code.store(code.fadd(self.entry(z, row), code.fmul(share, change)), self.at(z, row))
                    code.store(code.fadd(self.entry(given.start, row), code.fmul(onward, change)), self.at(trial, row))
