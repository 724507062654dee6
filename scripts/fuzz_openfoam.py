"""Fuzz the OpenFOAM readers with atheris. Anything but a result or a clear BigDMDError is a finding.

    pip install atheris
    python -m scripts.fuzz_openfoam TARGET -max_total_time=60 -timeout=10 -rss_limit_mb=1500

A target is one file of a small, sound case, which the fuzzer's bytes replace. Run it without one to list them.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris

_READERS = ("foam_lists", "foam_logs", "foam_mesh", "foam_parts", "foam_samples", "foam_text", "openfoam")

with atheris.instrument_imports(include=[f"bigdmd.formats.{name}" for name in _READERS]):
    from bigdmd import open_snapshots
    from bigdmd.data.snapshots import record_of
    from bigdmd.formats import foam_lists, foam_mesh, foam_parts
    from bigdmd.formats.faults import explaining_read_errors
    from scripts.fuzzing import allowing_refusals
    from tests.formats.foam_cases import collate, write_case

LOG = "# Field minima\n# Time\tfield\tmin\tlocation(min)\tok\n" + "".join(
    f"{time}\t{field}\t{time}.5\t(1 2 3)\ttrue\n" for time in range(3) for field in ("mag(U)", "p")
)
PROBES = "# Probe 0 (1 2 0)\n# Probe 1 (3 4 0)\n# Time\n0 (1 2 3) (4 5 6)\n1 (2 2 3) (4 5 7)\n"
SURFACE = "# U  FACE_DATA 2\n# x y z U_x U_y U_z\n0 0 0 1 2 3\n1 0 0 4 5 6\n"


def read_field(file):
    with explaining_read_errors(file, "a field"):
        foam_lists.kind_of(str(file))
        parts = foam_lists.parts_of(str(file))
        for part in parts:
            part.internal_field(4 // len(parts), 3)


def read_mesh(file):
    folders = (str(file.parent),)
    foam_parts.SplitMesh(folders, "constant", tuple(foam_mesh.cell_counts(folders[0]))).load(folders)


def read_output(file):
    record_of(open_snapshots(file.parent.parent)).states.load()


def case(name, form="ascii", collated=False):
    """A target for one file of a case. It goes straight to its parser, as opening the whole case would be slow."""

    def write(folder):
        write_case(folder, form, decomposed=collated)
        if collated:
            collate(folder, {"processors2": [0, 1]})
        return read_mesh if "polyMesh" in name else read_field, folder / name

    return write


def output(name, text, times):
    def write(folder):
        source = folder / "postProcessing" / "object"
        for time in times:
            (source / time).mkdir(parents=True)
            (source / time / name).write_text(text, encoding="utf-8")
        return read_output, source / times[0] / name

    return write


TARGETS = {
    "field": case("0.25/U"),
    "binary-field": case("0.25/U", "binary"),
    "collated-field": case("processors2/0.25/U", "binary", collated=True),
    "addressing": case("processors2/constant/polyMesh/cellProcAddressing", collated=True),
    "owner": case("constant/polyMesh/owner"),
    "points": case("constant/polyMesh/points"),
    "faces": case("constant/polyMesh/faces"),
    "binary-faces": case("constant/polyMesh/faces", "binary"),
    "log": output("log.dat", LOG, ["0"]),
    "probes": output("U", PROBES, ["0"]),
    "surface": output("U_wall.raw", SURFACE, ["0", "0.25"]),
    "line": output("line_p_T.xy", "0 1 2\n1 3 4\n", ["0", "0.25"]),
}


def main():
    if len(sys.argv) < 2 or sys.argv[1] not in TARGETS:
        sys.exit(f"Name a target: {', '.join(TARGETS)}.")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        reader, file = TARGETS[sys.argv[1]](Path(folder, "case"))
        (corpus := Path(folder, "corpus")).mkdir()
        (corpus / "sound").write_bytes(file.read_bytes())

        def read(content):
            file.write_bytes(content)
            with allowing_refusals():
                reader(file)

        atheris.Setup([sys.argv[0], str(corpus), *sys.argv[2:]], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
