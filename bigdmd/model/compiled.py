"""The stepping loop as machine code, built with llvmlite for this processor.

numba would spare us the builder's calls, but takes over ten times as long to load, even from its cache.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bigdmd.linalg.matrix import length
from bigdmd.model.hold import Hold
from bigdmd.model.loop_source import COUNTS, LANES, REAL_ARRAYS, TABLEAU, WHOLE_ARRAYS, loop_source
from bigdmd.runtime.forking import one_for_each_process

# What loading LLVM and compiling add to the resident memory.
LOADED_BYTES = 88 * 2**20
# A model's rows are summed in blocks of so many vectors at most, which stay in the registers.
_MOST_VECTORS = 6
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

    `coefficients` is (models, rows, products), and `states` is where z lies in w. Continuous models have a `dt`.
    """

    def __init__(
        self, coefficients: np.ndarray, factors: np.ndarray, states: slice, hold: Hold | None, dt: float | None = None
    ) -> None:
        first_row, rates = states.start, 0 if dt is None else length(states)
        copied, sources = np.zeros(coefficients.shape[1], bool), np.zeros(0)
        if not rates:
            copied, sources = _copied_rows(coefficients, factors)
        coefficients = coefficients[:, ~copied]
        _, rows, products = coefficients.shape
        self.multiplications = rows * products
        blocks = math.ceil(rows / (_MOST_VECTORS * LANES))
        vectors = math.ceil(rows / (blocks * LANES))
        self._arrays = {  # kept, since the code has only their addresses
            "factors": np.ascontiguousarray(factors.T, np.int64),
            "places": first_row + np.argsort(copied, kind="stable").astype(np.int64),
            "sources": sources.astype(np.int64),
            "coefficients": _in_blocks(coefficients, blocks, vectors * LANES),
            "sums": np.empty(blocks * vectors * LANES),
        }
        if rates:
            self._arrays |= {"tableau": np.array(TABLEAU), "stage": np.empty(states.stop), "start": np.empty(rates)}
        held_count = 0 if hold is None else len(hold.rows)
        held_blocks = math.ceil(held_count / LANES)
        if hold is not None:
            self._arrays |= {
                "held_rows": first_row + hold.rows.astype(np.int64),
                "centre": np.array(hold.centre, float),
                "whitening": _in_blocks(hold.whitening[None], held_blocks, LANES),
                "held": np.empty(states.stop),
                "pull": np.array([1 / dt if dt else 0.0]),
            }
        self._arguments = dict.fromkeys((*WHOLE_ARRAYS, *REAL_ARRAYS, *COUNTS), 0)
        self._arguments.update({name: array.ctypes.data for name, array in self._arrays.items()})
        self._arguments.update(rows=rows, copies=len(sources), blocks=blocks, products=products)
        self._arguments.update(first_state=first_row, states=rates)
        self._arguments.update(entries=states.stop, held_count=held_count, held_blocks=held_blocks)
        with _compiling():
            self._function = _compile(vectors, len(factors), bool(rates), hold is not None)

    def advance(self, history: np.ndarray, chosen: np.ndarray, lengths: ArrayLike = 0, substeps: int = 1) -> None:
        """Fill in a history of (chosen models, runs, steps + 1, width) from its first step.

        Each run must be contiguous in memory. Continuous models take so many `substeps` in a step, whose `lengths` in
        time are one number or (runs, steps).
        """
        models, runs, snapshots, width = history.shape
        chosen, arguments = np.ascontiguousarray(chosen, np.int64), dict(self._arguments)
        model_stride, run_stride = (stride // history.itemsize for stride in history.strides[:2])
        arguments.update(chosen=chosen.ctypes.data, history=history.ctypes.data, models=models, runs=runs)
        arguments.update(model_stride=model_stride, run_stride=run_stride, steps=snapshots - 1, width=width)
        if arguments["states"]:
            lengths = np.full((runs, snapshots - 1), lengths, float)
            arguments.update(lengths=lengths.ctypes.data, substeps=substeps)
        self._function(*arguments.values())


def _copied_rows(coefficients: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the rows that in every model only copy one entry of w, as delays do; and the entries that they copy."""
    columns = np.argmax(coefficients[0] != 0, axis=1)
    is_one = np.all(coefficients[:, np.arange(len(columns)), columns] == 1, axis=0) & ~factors[:-1, columns].any(axis=0)
    copied = is_one & (np.count_nonzero(coefficients, axis=(0, 2)) == len(coefficients))
    copied[0] = False  # the loop needs a row to sum
    return copied, factors[-1, columns[copied]]


def _in_blocks(matrices: np.ndarray, blocks: int, rows: int) -> np.ndarray:
    """Some matrices as (matrices, blocks, columns, rows): their rows are padded with zeros, and cut into blocks.

    The copy begins on a cache line, since a vector that straddles two takes twice as long to load.
    """
    count, height, columns = matrices.shape
    padded = np.zeros((count, blocks * rows, columns))
    padded[:, :height] = matrices
    space = np.empty(padded.size + 8)
    skip = -space.ctypes.data % 64 // 8
    copy = space[skip : skip + padded.size].reshape(count, blocks, columns, rows)
    copy[...] = padded.reshape(count, blocks, rows, columns).transpose(0, 1, 3, 2)
    return copy


@functools.cache
def _compile(vectors: int, degree: int, runge_kutta: bool, holds: bool) -> Callable[..., None]:
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell them on every system
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=features, opt=2, jit=True)
    source = loop_source(vectors, degree, runge_kutta, holds)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(
        None, *[ctypes.c_void_p] * len(WHOLE_ARRAYS + REAL_ARRAYS), *[ctypes.c_int64] * len(COUNTS)
    )
    function: Any = signature(engine.get_function_address("advance"))
    function.engine = engine  # which owns the code
    return function
