"""Makes a new runner fit for one session's tasks: their variables, their paths, and what they may reach."""

import glob
import json
import os
import shutil
import subprocess
import sys

from broker.common.sandbox.landlock import restrict_writes
from broker.common.system import clock
from volunteer.runner.process.encoding import use_encoding
from volunteer.runner.process.on_demand import OnDemand, add_packages
from volunteer.runner.protocol import Bind, Settings

# A task has only its own cores, so libraries should not start a thread or a worker for each of the machine's.
CORE_COUNTS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    *("NUMEXPR_NUM_THREADS", "NUMBA_NUM_THREADS", "POLARS_MAX_THREADS", "RAYON_NUM_THREADS"),
    *("LOKY_MAX_CPU_COUNT", "PYTHON_CPU_COUNT"),
)
_ACTIVATE = 'for script do . "$script" >&2; done; exec "$0" -IS -c "$FOG_BROKER_PRINT"'
_PRINT = "import os; os.write(1, b'\\0'.join(map(b'='.join, os.environb.items())))"
_OF_THE_SHELL = ("_", "SHLVL", "PWD", "OLDPWD", "FOG_BROKER_PRINT")


def bind(request: Bind, settings: Settings) -> None:
    """No code of a user's or a package's has run yet, and no thread has been started."""
    if settings.confined:
        restrict_writes([settings.scratch, *request.writable], request.readable)
    os.environ.update({**dict.fromkeys(CORE_COUNTS, str(request.cores)), **request.env})
    _put_on_path(*request.programs)
    if request.conda:
        _activate(request.conda)
        os.environ.update({name: value for name, value in request.env.items() if name != "PATH"})
    clock.read_zone()
    use_encoding(request.encoding)
    # `multiprocessing` and `concurrent.futures` size their pools by this.
    os.cpu_count = lambda: request.cores
    if hasattr(os, "process_cpu_count"):
        os.process_cpu_count = os.cpu_count
    if request.catalogue:
        sys.path.insert(0, request.catalogue)
        OnDemand(request.catalogue)
    if request.packages:
        add_packages(request.packages, 0)
        _put_on_path(*[f"{request.packages}/bin"] * (not request.other_python))
    if request.code:
        sys.path.insert(0, request.code)
    built = () if request.other_python else (request.packages, request.catalogue)
    folders = (request.code, *built, os.environ.get("PYTHONPATH"))
    if added := list(filter(None, folders)):
        os.environ["PYTHONPATH"] = os.pathsep.join(added)  # for the task's own subprocesses


def _put_on_path(*folders: str) -> None:
    if folders:
        os.environ["PATH"] = os.pathsep.join([*folders, os.environ.get("PATH", os.defpath)])


def _activate(prefix: str) -> None:
    """As `conda activate` does. Packages set such variables as JAVA_HOME this way, with a task's rights."""
    os.environ["CONDA_PREFIX"] = os.environ["CONDA_DEFAULT_ENV"] = prefix
    _put_on_path(f"{prefix}/bin")
    for path in sorted(glob.glob(f"{glob.escape(prefix)}/etc/conda/env_vars.d/*.json")):
        with open(path, "rb") as file:
            os.environ.update({name: str(value) for name, value in json.load(file).items()})
    if scripts := sorted(glob.glob(f"{glob.escape(prefix)}/etc/conda/activate.d/*.sh")):
        command = [shutil.which("bash") or "/bin/sh", "-c", _ACTIVATE, sys.executable, *scripts]
        done = subprocess.run(command, capture_output=True, env=os.environ | {"FOG_BROKER_PRINT": _PRINT})
        if not done.stdout:
            sys.exit(
                f"the conda environment cannot be activated: {done.stderr.decode(errors='replace')[-500:]}"
            )
        for name, _, value in (os.fsdecode(pair).partition("=") for pair in done.stdout.split(b"\0")):
            if name not in _OF_THE_SHELL:
                os.environ[name] = value
