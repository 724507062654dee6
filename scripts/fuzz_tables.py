"""Fuzz the readers of text and tables: whatever the bytes, they give snapshots or refuse the file.

    pip install atheris
    python -m scripts.fuzz_tables text -max_total_time=60

The first argument is a key of SEEDS, and the rest go to libFuzzer, which writes an input that fails to a file.
"""

from __future__ import annotations

import gzip
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["bigdmd.formats", "bigdmd.data", "bigdmd.names"]):
    from bigdmd.data.assembly import assemble
    from bigdmd.data.sources.files import runs_in_files
    from bigdmd.data.trajectory import Roles
    from bigdmd.formats.catalogue import Reading
    from bigdmd.runtime.job import Job
    from scripts.fuzzing import allowing_refusals

GRID = b"0 0 1 2 1\n1 0 0 0 0\n0 1 3 4 1\n1 1 5 6 -1\n"
SEEDS = {
    "text": [
        b"t,u,y\n0,1,2\n0.5,3,4\n1,5,\n1.5,7,8,,note\n",
        b'title\n"time";"a"\ns;V\n0,0;1,5\n0,1;2,5D-03\n0,2;(1+2j)\n',
        b"Date,Time,a\n31.01.2024,23:59,1\n01.02.2024,00:00,2\n01.02.2024,00:01,3\n",
        b"date,U\n19580329,[1 2]\n19580405,[3 4]\n19580412,\n",
        b"when,a\n2024-01-01T00:00:00.000000100Z,1\n2024-01-01T00:00:00.000000200Z,2\n",
        b"elapsed,run,a\n0:00:01,p,1\n0:00:02,p,2\n0:00:01,q,3\n0:00:02,q,4\n",
        b"% x T @ t=0 T @ t=1\n0 1 2\n1 3 4\n2 5 6\n",
        b"time,x,u\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n",
        b"# x y u v mask\n" + GRID,
        gzip.compress(b"1 2\n2 3\n3 5\n4 4\n"),
    ],
    "tecplot": [b'TITLE="a" VARIABLES="X", "Y", "U", "V", "CHC" ZONE I=2, J=2, F=POINT\n' + GRID],
    "davis": [b"#DaVis 8.1.2 2D-vector 16 2 2\n" + GRID, b"#DaVis 8 2D-vector\n0\t0\t1,5\t2\n1\t0\t0\t0\n"],
    "labview": [
        b"LabVIEW Measurement\t\nX0\t0\t0\nDelta_X\t0,5\t0,5\nX_Value\ta\tb\tComment\n\t1\t2\n\t3\t4\n\t5\t6\n",
        b"LabVIEW Measurement,\nX_Value,a\n0,1\n1,2\nX_Value,a\n2,3\n",
    ],
}
SUFFIXES = {"tecplot": ".vec", "labview": ".lvm"}


def main() -> None:
    kind, *options = sys.argv[1:]
    warnings.simplefilter("ignore")
    job = Job(None, local=True)
    with tempfile.TemporaryDirectory() as folder:
        path, corpus = Path(folder, "table" + SUFFIXES.get(kind, ".txt")), Path(folder, "corpus")
        corpus.mkdir()
        for index, seed in enumerate(SEEDS[kind]):
            (corpus / str(index)).write_bytes(seed)

        def read(content: bytes) -> None:
            path.write_bytes(content)
            with allowing_refusals():
                runs, _ = runs_in_files([str(path)], Roles(), Reading(), job)
                assemble(runs, None).states.load()

        atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", *options], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
