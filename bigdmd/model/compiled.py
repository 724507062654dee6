"""The stepping loop as machine code, built with llvmlite for this processor.

numba would spare us the builder's calls, but takes over ten times as long to load, even from its cache.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bigdmd.runtime.forking import one_for_each_process

# What loading LLVM and compiling add to the resident memory.
LOADED_BYTES = 88 * 2**20
# A model's rows are summed in blocks of so many vectors of so many lanes, which stay in the registers.
_MOST_VECTORS, _LANES = 6, 8
_ARRAYS = ("coefficients", "chosen", "factors", "places", "sources", "history", "sums")
_COUNTS = ("models", "runs", "model_stride", "run_stride", "steps", "width", "rows", "copies", "blocks", "products")
_compiling = one_for_each_process(threading.Lock)


@functools.cache
def _llvm() -> Any:
    """llvmlite's binding, or None if it is absent or this system forbids running generated code."""
    try:
        from llvmlite import binding

        with contextlib.suppress(RuntimeError, AttributeError):  # needed before 0.45, and refused since
            binding.initialize()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError):
        return None
    return binding


def is_available() -> bool:
    with _compiling():
        return _llvm() is not None


def is_loaded() -> bool:
    return _llvm.cache_info().currsize > 0


class CompiledLoop:
    """The compiled loop for some real models of one shape. It releases the GIL while it runs.

    `coefficients` is (models, rows, products), and `first_row` is where the rows that it computes begin in w.
    """

    def __init__(self, coefficients: np.ndarray, factors: np.ndarray, first_row: int) -> None:
        copied, sources = _copied_rows(coefficients, factors)
        self._places = first_row + np.argsort(copied, kind="stable").astype(np.int64)
        self._sources = np.append(sources, 0).astype(np.int64)
        coefficients = coefficients[:, ~copied]
        models, rows, products = coefficients.shape
        self.multiplications = rows * products
        blocks = math.ceil(rows / (_MOST_VECTORS * _LANES))
        vectors = math.ceil(rows / (blocks * _LANES))
        padded = np.zeros((models, blocks * vectors * _LANES, products))
        padded[:, :rows] = coefficients
        self._coefficients = _aligned_copy(padded.reshape(models, blocks, -1, products).transpose(0, 1, 3, 2))
        self._factors = np.ascontiguousarray(factors.T, np.int64)
        self._sums = np.empty(padded.shape[1])
        self._sizes = (rows, len(sources), blocks, products)
        with _compiling():
            self._function = _compile(vectors, len(factors))

    def advance(self, history: np.ndarray, chosen: np.ndarray) -> None:
        """Fill in a history of (chosen models, runs, steps + 1, width) from its first step.

        Each run must be contiguous in memory.
        """
        models, runs, length, width = history.shape
        indices = (np.ascontiguousarray(chosen, np.int64), self._factors, self._places, self._sources)
        arrays = (self._coefficients, *indices, history, self._sums)
        strides = (stride // history.itemsize for stride in history.strides[:2])
        self._function(
            *(array.ctypes.data for array in arrays), models, runs, *strides, length - 1, width, *self._sizes
        )


def _copied_rows(coefficients: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the rows that in every model only copy one entry of w, as delays do; and the entries that they copy."""
    columns = np.argmax(coefficients[0] != 0, axis=1)
    is_one = np.all(coefficients[:, np.arange(len(columns)), columns] == 1, axis=0) & ~factors[:-1, columns].any(axis=0)
    copied = is_one & (np.count_nonzero(coefficients, axis=(0, 2)) == len(coefficients))
    copied[0] = False  # the loop needs a row to sum
    return copied, factors[-1, columns[copied]]


def _aligned_copy(array: np.ndarray) -> np.ndarray:
    """A copy that begins on a cache line, since a vector that straddles two takes twice as long to load."""
    space = np.empty(array.size + 8)
    skip = -space.ctypes.data % 64 // 8
    copy = space[skip : skip + array.size].reshape(array.shape)
    copy[...] = array
    return copy


@functools.cache
def _compile(vectors: int, degree: int) -> Callable[..., None]:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every system
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=features, opt=2, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_source(vectors, degree)), machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(_ARRAYS), *[ctypes.c_int64] * len(_COUNTS))
    function: Any = signature(engine.get_function_address("advance"))
    function.engine = engine  # which owns the code
    return function


def _source(vectors: int, degree: int) -> str:
    """LLVM's form of this loop, where `own[k]` and `sums[block]` each take so many `vectors`:

    for model, run, step in product(range(models), range(runs), range(steps)):
        w = history[model, run, step]
        for block, own in enumerate(coefficients[chosen[model]]):
            sums[block] = sum(own[k] * prod(w[factors[k]]) for k in range(products))
        history[model, run, step + 1, places] = [*sums[:rows], *w[sources]]
    """
    from llvmlite import ir

    real, whole = ir.DoubleType(), ir.IntType(64)
    vector, module = ir.VectorType(real, _LANES), ir.Module()
    pointers = [kind.as_pointer() for kind in (vector, whole, whole, whole, whole, real, real)]
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [*pointers, *[whole] * len(_COUNTS)]), "advance")
    coefficients, chosen, factors, places, sources, history, sums, *counts = function.args
    models, runs, model_stride, run_stride, steps, width, rows, copies, blocks, products = counts
    code = ir.IRBuilder(function.append_basic_block())

    def at(array: Any, index: Any) -> Any:
        return code.gep(array, [index])

    def entry(array: Any, index: Any) -> Any:
        return code.load(at(array, index), align=8)

    with _loop(code, models) as model, _loop(code, runs) as run, _loop(code, steps) as step:
        w = at(at(at(history, code.mul(model, model_stride)), code.mul(run, run_stride)), code.mul(step, width))
        with _loop(code, blocks) as block:
            number = code.add(code.mul(entry(chosen, model), blocks), block)
            own = at(coefficients, code.mul(number, code.mul(products, whole(vectors))))
            before = code.block
            with _loop(code, products) as k:
                so_far, totals = [code.phi(vector) for _ in range(vectors)], []
                indices = at(factors, code.mul(k, whole(degree)))
                values = [entry(w, entry(indices, whole(index))) for index in range(degree)]
                product = _repeated(code, functools.reduce(code.fmul, values), vector)
                column = at(own, code.mul(k, whole(vectors)))
                for index, part in enumerate(so_far):
                    term = code.fmul(entry(column, whole(index)), product, flags=["contract"])
                    totals.append(code.fadd(part, term, flags=["contract"]))
                    part.add_incoming(vector(None), before)
                    part.add_incoming(totals[-1], code.block)
            target = at(code.bitcast(sums, vector.as_pointer()), code.mul(block, whole(vectors)))
            for index, total in enumerate(totals):
                code.store(total, at(target, whole(index)), align=8)
        following = at(w, width)
        with _loop(code, rows) as row:
            code.store(entry(sums, row), at(following, entry(places, row)))
        with code.if_then(code.icmp_signed(">", copies, whole(0))), _loop(code, copies) as row:
            code.store(entry(w, entry(sources, row)), at(following, entry(places, code.add(rows, row))))
    code.ret_void()
    return str(module)


@contextlib.contextmanager
def _loop(code: Any, count: Any) -> Iterator[Any]:
    """Emit `for index in range(count)` around the code of the block. The count must be at least 1."""
    before, body, after = code.block, code.append_basic_block(), code.append_basic_block()
    code.branch(body)
    code.position_at_end(body)
    index = code.phi(count.type)
    yield index
    following = code.add(index, count.type(1))
    index.add_incoming(count.type(0), before)
    index.add_incoming(following, code.block)
    code.cbranch(code.icmp_signed("<", following, count), body, after)
    code.position_at_end(after)


def _repeated(code: Any, value: Any, vector: Any) -> Any:
    """Emit a vector that has `value` in each lane."""
    from llvmlite import ir

    first = code.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return code.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))
