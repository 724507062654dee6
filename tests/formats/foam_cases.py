"""Small OpenFOAM cases, written here as OpenFOAM writes them."""

import gzip
import re
import shutil

import numpy as np

# Two boxes, a prism and a five-sided cell, each one layer thick.
PLAN = np.array([[0, 0], [1, 0], [3, 0], [0, 1], [1, 1], [3, 1], [0, 2], [3, 3], [2, 3], [1, 2.5]], float)
OUTLINES = [[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 6], [4, 5, 7, 8, 9]]
VOLUMES = 0.5 * np.array([1, 2, 0.5, 3.75])
TIMES = 0.25 * np.arange(12)
PRESSURE = np.sin(3 * np.arange(4)[:, None] + 2 * TIMES) / 3
VELOCITY = np.stack([PRESSURE + 1, 2 * PRESSURE, 0 * PRESSURE], axis=1)
PRESSURE[:, 0], VELOCITY[..., 0] = 0.5, [1, 0, 0]


def listed(values, binary):
    values = np.asarray(values)
    if binary:
        return b"\n%d\n(" % len(values) + values.astype("<f8" if values.dtype.kind == "f" else "<i4").tobytes() + b")\n"
    rows = (str(row) if values.ndim == 1 else f"({' '.join(map(str, row))})" for row in values.tolist())
    return f"\n{len(values)}\n(\n{chr(10).join(rows)}\n)\n".encode()


def write(path, kind, body, form):
    path.parent.mkdir(parents=True, exist_ok=True)
    header = f"FoamFile\n{{\n version 2.0;\n format {'binary' if form == 'binary' else 'ascii'};\n class {kind};\n"
    content = f"/* (a banner) */\n{header} object {path.name};\n}}\n// * * * //\n".encode() + body + b"\n// *** //\n"
    if form == "gzipped":
        path, content = path.with_name(f"{path.name}.gz"), gzip.compress(content)
    path.write_bytes(content)


def write_mesh(folder, cells, form, instance="constant"):
    used = np.unique(np.concatenate([OUTLINES[cell] for cell in cells]))
    points = np.vstack([np.c_[PLAN[used], np.full(len(used), z)] for z in (0, 0.5)])
    found, up = {}, len(used)
    for number, cell in enumerate(cells):
        ring = used.searchsorted(OUTLINES[cell]).tolist()
        walls = [[a, b, b + up, a + up] for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
        for face in [ring[::-1], [point + up for point in ring], *walls]:
            found.setdefault(frozenset(face), [face]).append(number)
    faces, binary = sorted(found.values(), key=lambda each: -len(each)), form == "binary"
    inner = [each[2] for each in faces if len(each) == 3]
    folder = folder / instance / "polyMesh"
    write(folder / "points", "vectorField", listed(points, binary), form)
    write(folder / "owner", "labelList", listed([each[1] for each in faces], binary), form)
    write(folder / "neighbour", "labelList", listed(np.array(inner, int), binary), form)
    if binary:
        ends = np.cumsum([0, *(len(each[0]) for each in faces)])
        write(
            folder / "faces",
            "faceCompactList",
            listed(ends, True) + listed(np.concatenate([each[0] for each in faces]), True),
            form,
        )
    else:
        rows = "\n".join(f"{len(each[0])}({' '.join(map(str, each[0]))})" for each in faces)
        write(folder / "faces", "faceList", f"{len(faces)}\n(\n{rows}\n)\n".encode(), form)
    walls = f"1(walls {{ type wall; nFaces {len(faces) - len(inner)}; startFace {len(inner)}; }})"
    write(folder / "boundary", "polyBoundaryMesh", walls.encode(), "ascii")


def write_field(path, kind, value, form="ascii"):
    body = b"dimensions [0 0 0 0 0 0 0];\ninternalField " + value + b";\nboundaryField { walls { type zeroGradient; } }"
    write(path, f"vol{kind.title()}Field", body, form)


def write_part(folder, cells, form):
    write_mesh(folder, cells, form)
    write_field(folder / "0" / "p", "scalar", b"uniform 0.5")
    write_field(folder / "0" / "U", "vector", b"uniform (1 0 0)")
    for step, time in list(enumerate(TIMES))[1:]:
        for name, kind, values in (("p", "scalar", PRESSURE), ("U", "vector", VELOCITY), ("U_0", "vector", VELOCITY)):
            value = f"nonuniform List<{kind}> ".encode() + listed(values[cells][..., step], form == "binary")
            write_field(folder / f"{time:g}" / name, kind, value, form)


def write_case(case, form="ascii", decomposed=False):
    write(
        case / "system" / "controlDict", "dictionary", b"deltaT 0.25; writeControl timeStep; writeInterval 1;", "ascii"
    )
    if not decomposed:
        write_part(case, [0, 1, 2, 3], form)
    for index, cells in enumerate([[1, 3], [0, 2]] * decomposed):
        write_part(case / f"processor{index}", cells, form)
        addressing = case / f"processor{index}" / "constant" / "polyMesh" / "cellProcAddressing"
        write(addressing, "labelList", listed(cells, form == "binary"), form)
    return case


def collate(case, folders, *, newer=False):
    """Turn the processors' folders into collated ones. `folders` gives the processors that each of those holds."""
    for folder, ranks in folders.items():
        first = case / f"processor{ranks[0]}"
        for name in [path.relative_to(first) for path in first.rglob("*") if path.is_file()]:
            files = [(case / f"processor{rank}" / name).read_bytes() for rank in ranks]
            header = files[0].partition(b"// * * * //\n")[0]
            blocks = [file.partition(b"// * * * //\n")[2] for file in files]
            described = b"".join(b" data.%s %s;" % entry for entry in re.findall(rb"(format|class) (\w+);", header))
            blocks[0] = blocks[0] if newer else header + blocks[0]
            content = b"FoamFile { format binary; class decomposedBlockData;%s }" % (described * newer)
            content += b"".join(b"\n// Processor\n\n%d\n(%s)\n" % (len(block), block) for block in blocks)
            (case / folder / name).parent.mkdir(parents=True, exist_ok=True)
            (case / folder / name).write_bytes(content)
        for rank in ranks:
            shutil.rmtree(case / f"processor{rank}")
    return case
