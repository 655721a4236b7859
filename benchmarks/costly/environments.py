"""A Python that has a given peer: this one if it does, or else a virtual environment made for it in the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]


class Missing(Exception):
    """The peer cannot be installed here."""


class Package(NamedTuple):
    name: str
    least: tuple[int, ...]
    imports: str
    extras: str = ""
    least_python: tuple[int, int] = (3, 11)


def _output(*command):
    """What the command prints, or None if it fails."""
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout.strip()
    except (OSError, subprocess.SubprocessError):
        return None


def _usable_version(python, package):
    script = f"import {package.imports}, importlib.metadata as m; print(m.version('{package.name}'))"
    version = _output(python, "-c", script)
    if version and tuple(int(part) for part in version.split(".")[:2] if part.isdigit()) >= package.least:
        return version
    return None


def _interpreter(least):
    """This Python if it is new enough, or else one on the PATH or under pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    named = [shutil.which(f"python3.{minor}") for minor in range(least[1], least[1] + 5)]
    for python in [sys.executable, *filter(None, named), *sorted(pyenv.glob("versions/3.*/bin/python"))]:
        if _output(python, "-c", f"import sys; print(sys.version_info >= {least})") == "True":
            return python
    raise Missing(f"it needs Python {least[0]}.{least[1]} or newer")


def python_with(package):
    """The interpreter, and the package's version in it."""
    folder = ROOT / f".venv-{package.name}"
    own = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    for python in (sys.executable, own):
        if version := _usable_version(python, package):
            return python, version

    requirement = f"{package.name}{package.extras}>={'.'.join(map(str, package.least))}"
    base = _interpreter(package.least_python)
    print(f"Installing {requirement} into {folder}", file=sys.stderr)
    _output(base, "-m", "venv", folder)
    _output(own, "-m", "pip", "install", "numpy", requirement)
    if version := _usable_version(own, package):
        return own, version
    raise Missing(f"pip gave no working {requirement}")
