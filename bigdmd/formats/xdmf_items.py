"""The arrays that XDMF's DataItems stand for. Those in other files are not read yet."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from bigdmd.errors import BigDMDError, require
from bigdmd.formats.catalogue import checksum
from bigdmd.formats.faults import explaining_read_errors
from bigdmd.formats.hdf5 import checked_dataset
from bigdmd.formats.lazy_arrays import FileArray, View, computed, read_whole, reshaped
from bigdmd.formats.unread import AS_PVD
from bigdmd.formats.xdmf_links import Document, word
from bigdmd.linalg.arrays.fields import Box
from bigdmd.store.limits import check_shape

_DEEPEST = 8
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_OPERAND = re.compile(r"\s*(?:(-?[0-9]+\.?[0-9]*)\s*\*\s*)?\$([0-9]{1,4})\s*")


class UnreadItem(BigDMDError):
    """A DataItem of a kind that bigdmd does not read. `problem` words that for the field that has it."""

    def __init__(self, message: str, problem: str = "") -> None:
        super().__init__(message)
        self.problem = problem


class _Binary(FileArray):
    def __init__(self, path: str, dtype: np.dtype, shape: tuple[int, ...], offset: int) -> None:
        self.path, self.stored, self.shape, self.offset = path, dtype, shape, offset
        self.dtype = dtype.newbyteorder("=")

    def __getitem__(self, box: Box) -> np.ndarray:
        with explaining_read_errors(self.path, "the values of an XDMF file"):
            return np.array(np.memmap(self.path, self.stored, "r", self.offset, self.shape)[box], self.dtype)


class _Slab(View):
    """The part of a lazy array at these `ranges` of its axes. Often that is one time of an array that has them all."""

    def __init__(self, source: Any, ranges: Sequence[range]) -> None:
        super().__init__(source)
        self.ranges, self.shape = ranges, tuple(map(len, ranges))
        self.chunks = self.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        parts = (whole[part] for whole, part in zip(self.ranges, box, strict=True))
        return np.asarray(self.source[_slices(list(parts))])


def _slices(ranges: Sequence[range]) -> tuple[slice, ...]:
    return tuple(slice(each.start, each.stop, each.step) for each in ranges)


def _joined(factors: Sequence[float], interlaced: bool, *arrays: np.ndarray) -> np.ndarray:
    columns = [factor * array.ravel() for factor, array in zip(factors, arrays, strict=True)]
    return np.column_stack(columns) if interlaced else np.concatenate(columns)


class Items:
    """Turns the DataItems of one XDMF document into arrays."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self._checksums: dict[object, tuple[int, int]] = {}

    def whole_numbers(self, element: Any, name: str, default: str = "") -> tuple[int, ...]:
        text = element.get(name, default)
        if not re.fullmatch(r"\s*([0-9]{1,18}(\s+|$))*", text):
            raise self.document.fault(f"has {name}={text[:40]!r}, where it needs whole numbers")
        return tuple(map(int, text.split()))

    def of(self, element: Any, least: int = 1) -> list[Any]:
        """The items within an element."""
        if len(found := self.document.children(element, "DataItem")) < least:
            raise self.document.fault(f"has a {element.tag} with {len(found)} DataItems, where it needs {least}")
        return found

    def values(self, item: Any) -> np.ndarray:
        return read_whole(self.array(item))

    def indices(self, item: Any) -> np.ndarray:
        values = self.values(item)
        if values.dtype.kind == "f" and not (np.abs(values) < 2**62).all():
            raise self.document.fault("has NaN or infinity, where it needs whole numbers")
        return values.astype(np.int64)

    def checksum(self, item: Any) -> tuple[int, int]:
        """The size and the CRC of an item's values. A dataset that every step names, as a mesh's, is read once."""
        key = item
        if not len(item) and word(item, "Format") == "hdf":
            key = self._place_in_hdf5(item)
        if key not in self._checksums:
            self._checksums[key] = checksum(self.values(item))[0]
        return self._checksums[key]

    def array(self, item: Any, depth: int = 0) -> Any:
        kind, form = word(item, "ItemType", "Type", default="uniform"), word(item, "Format", default="xml")
        shape = self.whole_numbers(item, "Dimensions")
        check_shape(f"A DataItem in {self.document.path}", shape)
        if depth > _DEEPEST:
            raise self.document.fault("has a DataItem that is made from itself")
        if kind == "function":
            return self._function(item, depth)
        if kind == "hyperslab":
            return self._slab(item, depth)
        if kind in ("collection", "tree", "coordinates"):
            raise self._unread(f"a DataItem of the type {kind!r}")
        if form == "hdf":
            return self._in_hdf5(item)
        if form == "binary" and word(item, "Compression", default="raw") == "raw":
            return self._binary(item, shape)
        if form != "xml":
            raise self._unread(f"the format {' '.join([form, word(item, 'Compression')]).strip()!r}")
        try:
            values = np.array((item.text or "").split(), float)
        except ValueError as error:
            raise self.document.fault(f"has text among its numbers ({str(error)[:80]})") from error
        if shape and len(values) != math.prod(shape):
            raise self.document.fault(f"has a list of {len(values):,} values for the shape {shape}")
        return values.reshape(shape or -1)

    def _unread(self, what: str) -> UnreadItem:
        problem = f"is given by {what}, which bigdmd does not read (open the file in ParaView, {AS_PVD})"
        return UnreadItem(str(self.document.unread(f"values given by {what}")), problem)

    def _place_in_hdf5(self, item: Any) -> tuple[str, str]:
        name, _, inside = (item.text or "").strip().partition(":/")
        if not inside or len(name) == 1:  # no slash leads the dataset, or that colon was a drive's
            name, _, inside = (item.text or "").strip().rpartition(":")
        return self.document.file_beside(item, name.strip()), inside

    def _in_hdf5(self, item: Any) -> Any:
        h5py = require("h5py", "files", "Reading XDMF")
        (file, inside), path = self._place_in_hdf5(item), self.document.path
        with explaining_read_errors(file, "HDF5"), h5py.File(file, "r") as opened:
            dataset = opened.get(inside) if inside else None
            if not isinstance(dataset, h5py.Dataset):
                raise BigDMDError(f"{path} names {inside}, which {file} lacks. Was that step only half written?")
            array = checked_dataset(file, dataset)
        if array.dtype.kind not in "biufc":
            raise UnreadItem(f"{inside} in {file} holds no numbers. Mend {path}, which names it.", "holds no numbers")
        self.document.files.update(array.sources)
        return array if array.shape else read_whole(array).reshape(1)

    def _binary(self, item: Any, shape: tuple[int, ...]) -> Any:
        kind = word(item, "NumberType", "DataType", default="float")
        size = "1" if "char" in kind else word(item, "Precision", default="4")
        if kind not in _KINDS or size not in ("1", "2", "4", "8") or (kind, size) == ("float", "1") or not shape:
            raise self.document.fault("has binary values without Dimensions, or of no known NumberType and Precision")
        order = {"big": ">", "little": "<"}.get(word(item, "Endian"), "=")
        dtype, offset = np.dtype(f"{order}{_KINDS[kind]}{size}"), sum(self.whole_numbers(item, "Seek"))
        file = self.document.file_beside(item, (item.text or "").strip())
        with explaining_read_errors(file, "the values of an XDMF file"):
            if os.path.getsize(file) < offset + dtype.itemsize * math.prod(shape):
                raise EOFError(f"it is too short for the shape {shape}")
        return _Binary(file, dtype, shape, offset) if math.prod(shape) else np.zeros(shape, dtype)

    def _slab(self, item: Any, depth: int) -> Any:
        """The array of a HyperSlab, whose first item has the starts, strides and counts, and its second the values."""
        selection, whole = self.of(item, 2)[:2]
        numbers, source = read_whole(self.array(selection, depth + 1)).ravel(), self.array(whole, depth + 1)
        declared = self.whole_numbers(whole, "Dimensions")
        if len(numbers) != 3 * len(source.shape) and math.prod(declared) == math.prod(source.shape):
            source = reshaped(source, declared)
        if len(numbers) == 3 * len(source.shape) and (np.abs(numbers) < 2**62).all():
            starts, strides, counts = numbers.astype(np.int64).reshape(3, -1).tolist()
            ranges = [
                range(start, start + (count - 1) * stride + 1, stride)
                for start, stride, count, size in zip(starts, strides, counts, source.shape, strict=True)
                if start >= 0 and stride > 0 and count > 0 and start + (count - 1) * stride < size
            ]
            if len(ranges) == len(source.shape):
                return source[_slices(ranges)] if isinstance(source, np.ndarray) else _Slab(source, ranges)
        raise self.document.fault(f"has a HyperSlab that does not lie within its array, of the shape {source.shape}")

    def _function(self, item: Any, depth: int) -> Any:
        """The array of a Function. JOIN interlaces operands between commas, and chains those between semicolons."""
        text = item.get("Function", "").strip()
        listed = join[1] if (join := re.fullmatch(r"JOIN\s*\((.*)\)", text, re.IGNORECASE | re.DOTALL)) else text
        matches = [_OPERAND.fullmatch(part) for part in listed.split("," if "," in listed else ";")]
        if len(operands := [match for match in matches if match]) < len(matches):
            raise self._unread(f"the function {text[:60]!r}")
        items = self.of(item, 1 + max(int(operand[2]) for operand in operands))
        array_of = functools.cache(lambda index: self.array(items[index], depth + 1))
        arrays = [array_of(int(operand[2])) for operand in operands]
        sizes = [math.prod(array.shape) for array in arrays]
        if "," in listed and len(set(sizes)) > 1:
            raise self.document.fault(f"joins arrays of unequal sizes in {text[:60]!r}")
        shape = (*arrays[0].shape, len(arrays)) if "," in listed else (sum(sizes),)
        factors = [float(operand[1] or 1) for operand in operands]
        return computed(functools.partial(_joined, factors, "," in listed), arrays, shape)
