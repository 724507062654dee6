"""Fuzz the parsers of XDMF, EnSight cases and lists of VTK files. Any end but data or a clear error is a finding.

    python -m scripts.fuzz_meshes {xdmf,pvd,series,vtm,case} [libFuzzer's options, such as -max_total_time=60]

It needs atheris, and the extras `files` and `vtk`. It writes the files that the lists name, and never changes those:
their parsers are VTK's and HDF5's. Changes to whole words keep most inputs well-formed, and so reach past the XML.
"""

import json
import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import h5py
import meshio
import numpy as np

import bigdmd
from bigdmd.data.snapshots import record_of
from bigdmd.data.volumes import volumes
from bigdmd.formats import blocks, ensight_cases, vtk_lists, xdmf, xdmf_grids, xdmf_items, xdmf_links
from scripts.fuzzing import allowing_refusals

POINTS, TRIANGLES = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]]), np.array([[0, 1, 2], [1, 3, 2]])
ODD_WORDS = [b"", b"0", b"-1", b"1", b"2", b"7", b"nan", b"inf", b"1e308", b"99999999999", b"null", b"[]", b".", b"*"]
WORD = rb'[^\s<>="\':,/]+'


def item(text, dimensions, about='Format="XML"'):
    return f'<DataItem Dimensions="{dimensions}" {about}>{text}</DataItem>'


def xdmf_seeds():
    stored, every = item("a.h5:/p", "4", 'Format="HDF"'), item("a.h5:/all", "2 4", 'Format="HDF"')
    points = '<Geometry GeometryType="XYZ">' + item("a.h5:/points", "4 3", 'Format="HDF"') + "</Geometry>"
    bent = item("0 0 5 5", "4")
    triangles = f'<Topology TopologyType="Triangle" BaseOffset="1">{item("1 2 3 2 4 3", "2 3")}</Topology>{points}'
    meshes = [
        triangles,
        f'<Topology TopologyType="Mixed">{item("4 0 1 2 3 3 1 3 2 2 2 0 1", "13")}</Topology>{points}',
        f'<Topology TopologyType="Polyline" NodesPerElement="4"/>{points}',
        f'<Topology TopologyType="2DSMesh" Dimensions="2 2"/><Geometry GeometryType="X_Y">{stored}{bent}</Geometry>',
        f'<Topology Type="2DRectMesh" Dimensions="2 2"/><Geometry Type="VXVY">{item("0 1", "2") * 2}</Geometry>',
        f'<Topology Type="2DCoRectMesh" Dimensions="2 2"/><Geometry>{item("1 1", "2") * 2}</Geometry>',
        '<Topology Reference="/Xdmf/Domain/Grid[1]/Topology"/><Geometry Reference="XML">//Geometry[1]</Geometry>',
        "<xi:include xpointer=\"xpointer(//Grid[@Name='mesh']/*[self::Topology or self::Geometry])\"/>",
        '<xi:include href="input.xdmf" xpointer="element(/1/1/1/1)"/>',
    ]
    fields = [
        stored,
        item("a.bin", "4", 'Format="Binary" Precision="8" Endian="Little" Seek="0" NumberType="Float"'),
        item(item("1 0 1 1 1 4", "3 2") + every, "4", 'ItemType="HyperSlab"'),
        item(stored * 2, "4 3", 'ItemType="Function" Function="JOIN($0, $1, 0*$1)"'),
    ]
    attributes = [f'<Attribute Name="p" Center="Node" AttributeType="Scalar">{field}</Attribute>' for field in fields]
    elements = 'ItemType="FiniteElementFunction" ElementFamily="CG" ElementDegree="1"'
    attributes.append(f'<Attribute Name="f" {elements}>{item("0 1 2 1 3 2", "6")}{stored}</Attribute>')
    times = [f'<Time TimeType="{kind}">{item("0 1 2", "3")}</Time>' for kind in ("List", "HyperSlab")] + [""]
    for index, mesh in enumerate(meshes):
        time, attribute = times[index % 3], attributes[index % 4 if index else 4]
        own = ["" if time else f'<Time Value="{step}"/>' for step in range(2)]
        grids = "".join(f'<Grid GridType="Uniform">{each}{mesh}{attribute}</Grid>' for each in own)
        series = f'<Grid GridType="Collection" CollectionType="Temporal">{time}{grids}</Grid>'
        domain = f'<Domain><Grid Name="mesh">{triangles}</Grid>{series}</Domain>'
        yield f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">{domain}</Xdmf>'


def seeds(kind):
    if kind == "xdmf":
        return list(xdmf_seeds())
    if kind == "series":
        files = [{"name": f"s{step}.vtu", "time": step} for step in range(3)]
        return [json.dumps({"file-series-version": "1.0", "files": files})]
    if kind == "case":
        head = "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: a.geo\nVARIABLE\nscalar per node: 1 p p.**\nTIME\n"
        numbers = ("filename start number: 0\nfilename increment: 1", "filename numbers: 0 1")
        return [f"{head}time set: 1\nnumber of steps: 2\n{each}\ntime values:\n0 0.5\n" for each in numbers]
    if kind == "pvd":
        listed = "".join(f'<DataSet timestep="{at // 2}" part="{at % 2}" file="s{at}.vtu"/>' for at in range(4))
        return [f'<VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>']
    listed = '<DataSet name="a" file="s0.vtu"/><Block name="internal"><DataSet index="0" file="s1.vtu"/></Block>'
    return [f'<VTKFile type="vtkMultiBlockDataSet"><vtkMultiBlockDataSet>{listed}</vtkMultiBlockDataSet></VTKFile>']


def write_named_files(folder):
    for step in range(4):
        meshio.Mesh(POINTS, [("triangle", TRIANGLES)], {"p": np.arange(4.0) + step}).write(folder / f"s{step}.vtu")
    with h5py.File(folder / "a.h5", "w") as file:
        file["p"], file["all"], file["points"] = np.arange(4.0), np.ones((2, 4)), POINTS
    np.arange(4.0).tofile(folder / "a.bin")


def mutator(originals):
    words = sorted({word for text in originals for word in re.findall(WORD, text)}) + 3 * ODD_WORDS

    def mutate(data, most, seed):
        chance = random.Random(seed)
        pattern, choices = chance.choice([(WORD, words), (WORD, words), (rb'\s\w+="[^"]*"|<[^<>]*/>', [b""])])
        if chance.random() < 0.1 or not (found := list(re.finditer(pattern, data))):
            return atheris.Mutate(data, most)
        # The name of a tag has to change with that of its end, so it stays.
        chosen = chance.choice([each for each in found if data[each.start() - 1 :][:1] not in b"</"] or found)
        return (data[: chosen.start()] + chance.choice(choices) + data[chosen.end() :])[:most]

    return mutate


def read(path):
    if path.suffix == ".case":  # the rest is VTK's
        case = ensight_cases.Case(str(path))
        return [case.files_at(time) for time in case.times]
    data = bigdmd.open_snapshots([path, path] if path.suffix == ".vtm" else path, dt=1)
    np.asarray(data.states)
    return volumes(record_of(data).layout)


def main(kind, folder):
    write_named_files(folder)
    path, corpus, originals = folder / f"input.{kind}", folder / "corpus", [text.encode() for text in seeds(kind)]
    corpus.mkdir()
    warnings.simplefilter("ignore")
    for index, text in enumerate(originals):
        (corpus / str(index)).write_bytes(text)
        path.write_bytes(text)
        read(path)
    for module in (blocks, ensight_cases, vtk_lists, xdmf, xdmf_grids, xdmf_items, xdmf_links):
        owners = [module, *(each for each in vars(module).values() if isinstance(each, type))]
        for function in [each for owner in owners for each in vars(owner).values() if hasattr(each, "__code__")]:
            if function.__code__.co_filename == module.__file__:
                atheris.instrument_func(function)

    def attempt(data):
        path.write_bytes(data)
        with allowing_refusals():
            read(path)

    atheris.Setup([sys.argv[0], str(corpus), "-timeout=20", *sys.argv[2:]], attempt, custom_mutator=mutator(originals))
    atheris.Fuzz()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], Path(scratch))
