"""The bundled problem files as modules, for those that define more than the `problem` that `rb.load` returns."""

from pathlib import Path

# A wheel holds them in this folder, and a checkout beside the package.
if not (Path(__file__).parent / "side_impact.py").is_file():
    __path__.append(str(Path(__file__).parents[2] / "problems"))
