"""An OpenFOAM case: the flow past a cylinder of diameter 1 at speed 1 and Re = 100, on an O-grid."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

RADIUS, FAR = 0.5, 30.0
STEP, SETTLED, END, WRITE_EVERY = 0.025, 80, 140, 0.25
COURANT, STEPS_BETWEEN_WRITES = 1.2, 10


def _write(case, name, kind, body):
    path = case / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{body}\n", encoding="utf-8"
    )


def _mesh(around, outward):
    def point(radius, eighth, z):
        return f"({radius * math.cos(eighth * math.pi / 4):.12g} {radius * math.sin(eighth * math.pi / 4):.12g} {z})"

    # Vertex 8·layer + 4·ring + quarter, with the quarters starting at the top.
    vertices = [
        point(radius, 2 + 2 * quarter, z) for z in (-0.5, 0.5) for radius in (RADIUS, FAR) for quarter in range(4)
    ]
    blocks, edges, faces = [], [], {"cylinder": [], "inlet": [], "outlet": [], "sides": []}
    for a in range(4):
        b = (a + 1) % 4
        corners = [a, a + 4, b + 4, b]
        cells = around if a < 2 else 3 * around // 2  # the wake gets more
        listed = " ".join(str(corner + layer) for layer in (0, 8) for corner in corners)
        blocks.append(f"hex ({listed}) ({outward} {cells} 1) simpleGrading (90 1 1)")
        for first, radius, z in ((0, RADIUS, -0.5), (4, FAR, -0.5), (8, RADIUS, 0.5), (12, FAR, 0.5)):
            edges.append(f"arc {a + first} {b + first} {point(radius, 3 + 2 * a, z)}")
        faces["cylinder"].append(f"({a} {b} {b + 8} {a + 8})")
        faces["inlet" if a < 2 else "outlet"].append(f"({a + 4} {b + 4} {b + 12} {a + 12})")
        faces["sides"] += [f"({' '.join(str(corner + layer) for corner in corners)})" for layer in (0, 8)]
    kinds = {"cylinder": "wall", "sides": "empty"}
    patches = [
        f"{name} {{ type {kinds.get(name, 'patch')}; faces ({' '.join(each)}); }}" for name, each in faces.items()
    ]
    parts = {"vertices": vertices, "blocks": blocks, "edges": edges, "boundary": patches}
    return "\n".join(f"{name}\n(\n{chr(10).join(lines)}\n);" for name, lines in parts.items())


def _control(start, end, interval, step=STEP, counted_in="runTime"):
    """Only pimpleFoam heeds adjustTimeStep."""
    return f"""startFrom startTime; startTime {start}; stopAt endTime; endTime {end};
deltaT {step}; adjustTimeStep yes; maxCo {COURANT}; maxDeltaT {4 * step};
writeControl {counted_in}; writeInterval {interval}; writeFormat ascii; writePrecision 8; timePrecision 8;
functions
{{
    lift
    {{
        type forceCoeffs; libs ("libforces.so"); patches (cylinder); rho rhoInf; rhoInf 1; log false;
        liftDir (0 1 0); dragDir (1 0 0); pitchAxis (0 0 1); CofR (0 0 0); magUInf 1; lRef 1; Aref 1;
    }}
    forces {{ type forces; libs ("libforces.so"); patches (cylinder); rho rhoInf; rhoInf 1; CofR (0 0 0); log false; }}
    probes {{ type probes; libs ("libsampling.so"); fields (U p); probeLocations ((2 0.5 0) (4 -0.5 0)); }}
}}"""


def write_case(case, around=24, outward=84, *, end=SETTLED, interval=SETTLED, step=STEP, reynolds=100):
    _write(case, "system/blockMeshDict", "dictionary", _mesh(around, outward))
    _write(case, "system/controlDict", "dictionary", _control(0, end, interval, step))
    _write(case, "constant/transportProperties", "dictionary", f"transportModel Newtonian; nu {1 / reynolds:.12g};")
    _write(case, "constant/turbulenceProperties", "dictionary", "simulationType laminar;")
    schemes = """ddtSchemes { default backward; } gradSchemes { default Gauss linear; }
divSchemes { default Gauss linear; div(phi,U) Gauss LUST grad(U); }
laplacianSchemes { default Gauss linear corrected; }
interpolationSchemes { default linear; } snGradSchemes { default corrected; }"""
    _write(case, "system/fvSchemes", "dictionary", schemes)
    solution = """solvers
{
    p { solver GAMG; smoother DICGaussSeidel; tolerance 1e-6; relTol 0.05; }
    pFinal { $p; relTol 0.005; }
    U { solver smoothSolver; smoother symGaussSeidel; tolerance 1e-7; relTol 0; }
    UFinal { $U; }
}
PISO { nCorrectors 2; nNonOrthogonalCorrectors 0; }
PIMPLE { $PISO; }"""
    _write(case, "system/fvSolution", "dictionary", solution)
    # A start that is askew sets the shedding off early.
    velocity = """dimensions [0 1 -1 0 0 0 0]; internalField uniform (1 0.5 0);
boundaryField
{
    cylinder { type noSlip; } inlet { type fixedValue; value uniform (1 0 0); } sides { type empty; }
    outlet { type inletOutlet; inletValue uniform (1 0 0); value uniform (1 0 0); }
}"""
    _write(case, "0/U", "volVectorField", velocity)
    pressure = """dimensions [0 2 -2 0 0 0 0]; internalField uniform 0;
boundaryField
{
    cylinder { type zeroGradient; } inlet { type zeroGradient; } sides { type empty; }
    outlet { type fixedValue; value uniform 0; }
}"""
    _write(case, "0/p", "volScalarField", pressure)


def foam(case, program, *arguments):
    """Run one of OpenFOAM's programs, with its output in the case's log."""
    if shutil.which(program) is None:
        sys.exit(f"{program} was not found. On Debian: apt install openfoam")
    environment = {"WM_PROJECT_DIR": "/usr/share/openfoam", **os.environ, "PWD": str(Path(case).resolve())}
    with open(Path(case) / f"log.{program}", "a", encoding="utf-8") as log:
        if subprocess.call([program, *arguments], cwd=case, env=environment, stdout=log, stderr=log):
            sys.exit(f"{program} failed; see {log.name}")


def decompose(case, *arguments):
    _write(case, "system/decomposeParDict", "dictionary", "numberOfSubdomains 2; method simple; coeffs { n (1 2 1); }")
    foam(case, "decomposePar", "-time", "0:", *arguments)


def solve(case, reynolds=100):
    """Until the wake has settled, and from there on with snapshots."""
    write_case(case, reynolds=reynolds)
    foam(case, "blockMesh")
    foam(case, "icoFoam")
    _write(case, "system/controlDict", "dictionary", _control(SETTLED, END, WRITE_EVERY))
    foam(case, "icoFoam")


def solve_adaptively(case):
    """The same on two processors and collated, with a step that follows the Courant number."""
    collated = ("-fileHandler", "collated")
    write_case(case)
    foam(case, "blockMesh")
    decompose(case, *collated)
    settling = _control(0, SETTLED, SETTLED, counted_in="adjustableRunTime")
    recording = _control(SETTLED, END, STEPS_BETWEEN_WRITES, counted_in="timeStep")
    for control in (settling, recording):
        _write(case, "system/controlDict", "dictionary", control)
        foam(case, "mpirun", "-np", "2", "pimpleFoam", "-parallel", *collated)


def is_solved(case):
    """Steps that adapt do not meet the end exactly, so a time shortly before it counts."""
    folders = [*case.glob("[0-9]*"), *case.glob("processors2/[0-9]*")]
    return any(float(folder.name) > END - 1.5 * WRITE_EVERY for folder in folders)
