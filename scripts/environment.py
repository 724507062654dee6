"""The virtual environments of the scripts here. This module needs only the standard library."""

import hashlib
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def prepare(name, extras, *packages):
    """The Python of .venv-NAME, which has this checkout installed with the extras and packages."""
    if sys.version_info < (3, 11):  # noqa: UP036  (this is what tells a user so)
        sys.exit(f"bigdmd needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    folder = ROOT / f".venv-{name}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    wanted = repr((sys.version, str(ROOT), extras, packages, (ROOT / "pyproject.toml").read_bytes()))
    stamp, digest = folder / "installed", hashlib.sha256(wanted.encode()).hexdigest()
    if not (stamp.exists() and stamp.read_text(encoding="utf-8") == digest):
        print(f"Installing bigdmd[{extras}] into {folder.name} ...", file=sys.stderr, flush=True)
        if subprocess.call([sys.executable, "-m", "venv", "--clear", folder]):
            sys.exit("Could not make a virtual environment. On Debian and Ubuntu, install python3-venv.")
        # Few of the installed modules are ever imported, and Python compiles those when they are.
        install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
        if subprocess.call([*install, "--editable", f".[{extras}]", *packages], cwd=ROOT):
            sys.exit("The installation failed; pip's message is above.")
        stamp.write_text(digest, encoding="utf-8")
    return python


def prepare_peers():
    """The Python of the environment that also has the libraries with which bigdmd is compared."""
    return prepare("peers", "all", "pydmd", "zarrs", "nfoursid", "sysidentpy", "pyspod")


def oldest_versions():
    """A pin for the lower bound of each dependency, those of the extras too."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    required = [
        *project["dependencies"],
        *(each for extra in project["optional-dependencies"].values() for each in extra),
    ]
    return [re.sub(r">=([\d.]+)", r"==\1", each) for each in required if ">=" in each]


def run(python, *arguments, cwd=None):
    """Run Python with these arguments and this script's own, and exit as it does."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process would compile all that it imports
    try:
        sys.exit(subprocess.call([python, *arguments, *sys.argv[1:]], cwd=cwd))
    except KeyboardInterrupt:
        sys.exit(130)


def run_tests(python):
    """Run the tests in two processes, and exit as pytest does. The slow ones run only if --all is given."""
    chosen = [] if "--all" in sys.argv else ["-m", "not slow"]
    sys.argv = [each for each in sys.argv if each != "--all"]
    # Waiting BLAS threads spin, which takes the core from the other worker. bigdmd still starts those that it wants.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    run(python, "-m", "pytest", "--numprocesses=2", "--dist=worksteal", *chosen, cwd=ROOT)
