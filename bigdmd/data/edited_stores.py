"""What zarr or xarray may have done to one of our snapshot stores since we wrote it."""

from __future__ import annotations

import json
from typing import Any

from bigdmd.errors import BigDMDError, warn
from bigdmd.store.archive import Archive
from bigdmd.store.publishing import ROOT


def adopt_added_columns(archive: Archive) -> None:
    """Count in any snapshots that another program appended. Only the metadata in memory are changed."""
    metadata = archive.metadata
    names = [name for name in ("states", "inputs", "outputs", "times") if name in archive]
    committed = metadata["arrays"]["states"][1]
    # An append of ours announces its width before the arrays get it. If it then died, that width counts for nothing.
    widths = {name: about["shape"][1] for name, about in zip(names, archive.describe(names), strict=True)}
    widths = {name: committed if width == metadata.get("appending") else width for name, width in widths.items()}
    if max(widths.values()) <= committed:
        return
    if len(set(widths.values())) > 1:
        lengths = ", ".join(f"{name} has {width:,}" for name, width in widths.items())
        raise BigDMDError(
            f"Another program added columns to {archive.folder}, but not as many to each array: {lengths}. "
            f"Extend them all alike, or resize them back to {committed:,}."
        )
    added, last = widths["states"] - committed, metadata["segments"][-1]
    given = {f"last_{name[:-1]}": True for name in names[1:] if name != "times"}
    continues = not last["paired"] and all(last[flag] for flag in given)
    if continues:
        last["steps"] += added
        if last.get("end") is not None:
            last["end"] += added * metadata["layout"]["clock"]["dt"]
    else:
        segment = {"steps": added - 1, "paired": False, "last_input": False, "last_output": False}
        metadata["segments"].append(segment | {"parameters": last.get("parameters", [])} | given)
    for name in names:
        metadata["arrays"][name][1] = committed + added
    how = "going on from the last one" if continues else "a trajectory of their own, since the last cannot be continued"
    warn(f"Another program added {added:,} snapshots to {archive.folder}. They are read as {how}.")


def check_appendable(archive: Archive) -> None:
    """Raise if the store is one that bigdmd cannot extend, or could not extend without breaking it."""
    folder = archive.folder
    if folder.zipped or any(archive.is_foreign(name) for name in archive.metadata["arrays"] if "/" not in name):
        raise BigDMDError(
            f"{folder} is zipped, or a copy that another program made, so it cannot be added to. "
            "Write a new store from it with to_zarr (bigdmd ingest), and append to that."
        )
    for name in set(folder.names()) - set(archive.metadata["arrays"]) - {ROOT, "layout", "times"}:
        if "time" in _dimensions(folder / name):
            raise BigDMDError(
                f"{folder} also holds {name!r} along time, which bigdmd cannot extend, and xarray could not open "
                "the store if it were shorter than the rest. Remove it, or append with xarray."
            )


def _dimensions(array: Any) -> list[str]:
    try:
        return list(json.loads(array.read(ROOT)).get("dimension_names") or ())
    except (OSError, json.JSONDecodeError):
        return []
