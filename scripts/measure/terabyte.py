"""What 1 TB on 1,024 workers would take: its real graphs, and the steps that no number of workers shortens."""

import time
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

import bigdmd
from bigdmd.linalg.factorisation.householder import dense_svd
from bigdmd.linalg.factorisation.sketch import USUAL_HEIGHT, leading_directions
from scripts.measure.graphs import stages, summary

SIZE, WORKERS, MEMORY, RANK, DIRECTIONS = 10**12, 1024, "4GB", 40, 96
SNAPSHOTS = (2500, 10_000, 100_000)
# The directions, whether the data are noisy, and whether they are at a URL.
CASES = {
    "clean, of rank 40": (RANK, False, False),
    "noisy, rank=40, on a fast disk": (DIRECTIONS, True, False),
    "noisy, rank=40, at a URL": (DIRECTIONS, True, True),
    "noisy, no rank given, on a fast disk": (288, True, False),
    "noisy, no rank given, at a URL": (288, True, True),
}


def seconds_for(work, *arguments):
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def serial_seconds(snapshots):
    """On stand-ins of the true sizes: the sketch's directions and the last SVD on one core, and the client's search."""
    generator = np.random.default_rng(0)
    sketch = generator.standard_normal((USUAL_HEIGHT, snapshots), np.float32)
    sketch /= np.arange(1, USUAL_HEIGHT + 1, dtype=np.float32)[:, None]
    with threadpool_limits(1):
        between = seconds_for(leading_directions, sketch, DIRECTIONS, RANK, 0, None)
        after = seconds_for(dense_svd, sketch[:DIRECTIONS].astype(float))
    with warnings.catch_warnings(action="ignore"):
        search = seconds_for(bigdmd.fit, bigdmd.Snapshots(sketch[:DIRECTIONS]), "linear", RANK)
    return between + after, search


def graphs(_):
    print("| Data | Type | Snapshots | Fewest tasks in a read | All tasks | Largest task | Moved | Planning |")
    print("|---" * 8 + "|")
    for name, (count, noisy, slow) in CASES.items():
        for dtype in map(np.dtype, ("float32", "float64")):
            for snapshots in SNAPSHOTS:
                shape = (SIZE // (dtype.itemsize * snapshots), snapshots)
                found = summary(stages(shape, dtype, WORKERS, MEMORY, count, noisy=noisy, slow=slow), SIZE)
                cells = (
                    *(f"{each:,}" for each in (snapshots, found["fewest tasks in a read"], found["tasks"])),
                    f"{found['largest task'] / 1000:.1f} kB",
                    f"{found['moved']:.1%}",
                    f"{found['planning seconds']:.1f} s",
                )
                print(f"| {name} | {dtype} | {' | '.join(cells)} |", flush=True)
    for snapshots in SNAPSHOTS:
        on_a_worker, on_the_client = serial_seconds(snapshots)
        print(f"{snapshots:,} snapshots: {on_a_worker:.1f} s on one worker, and {on_the_client:.1f} s on the client")
