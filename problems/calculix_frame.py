"""A glulam portal frame, analysed by the finite-element program CalculiX. It needs `ccx` on the PATH.

The frame is 4 m high and 6 m wide, with pinned feet and rigid corners. It carries wind at the eaves and a roof load at
midspan. The depths of the columns and of the girder are chosen for the least timber. Units are N and mm.
"""

from pathlib import Path
from typing import Any

import numpy as np

import jaxrbdo as rb

HEIGHT = 4000.0
SPAN = 6000.0
WIDTH = 160.0
SWAY_LIMIT = 25.0
ELEMENTS = 4  # quadratic beams in each member


def mesh() -> str:
    """Nodes and elements, from the left foot over the girder to the right foot."""
    corners = np.array([[0, 0], [0, HEIGHT], [SPAN, HEIGHT], [SPAN, 0]])
    places = np.linspace(0, 3, 6 * ELEMENTS + 1)
    x, y = (np.interp(places, range(4), coordinates) for coordinates in corners.T)
    lines = ["*NODE, NSET=NODES", *(f"{k + 1}, {x[k]:.1f}, {y[k]:.1f}, 0" for k in range(len(places)))]
    for member, name in enumerate(["COLUMNS", "GIRDER", "COLUMNS"]):
        lines.append(f"*ELEMENT, TYPE=B32R, ELSET={name}")
        numbers = range(member * ELEMENTS + 1, (member + 1) * ELEMENTS + 1)
        lines += [f"{k}, {2 * k - 1}, {2 * k}, {2 * k + 1}" for k in numbers]
    for name, node in {"EAVES": 2 * ELEMENTS + 1, "MIDSPAN": 3 * ELEMENTS + 1}.items():
        lines += [f"*NSET, NSET={name}", str(node)]
    return "\n".join([*lines, "*NSET, NSET=FEET", f"1, {len(places)}", ""])


# CalculiX reads only the first 20 characters of a number, so each field asks for a format that fits.
DECK = (
    mesh()
    + f"""\
*MATERIAL, NAME=GLULAM
*ELASTIC
{{E:.12e}}, 0.0
*BEAM SECTION, ELSET=COLUMNS, MATERIAL=GLULAM, SECTION=RECT
{WIDTH}, {{column:.12e}}
0, 0, 1
*BEAM SECTION, ELSET=GIRDER, MATERIAL=GLULAM, SECTION=RECT
{WIDTH}, {{girder:.12e}}
0, 0, 1
*BOUNDARY
FEET, 1, 2
NODES, 3, 3
*STEP
*STATIC
*CLOAD
EAVES, 1, {{wind:.12e}}
MIDSPAN, 2, {{roof:.12e}}
*NODE PRINT, NSET=EAVES
U
*EL PRINT, ELSET=COLUMNS, GLOBAL=YES
S
*EL PRINT, ELSET=GIRDER, GLOBAL=YES
S
*END STEP
"""
)


def peak(table: np.ndarray, component: int) -> float:
    """The largest stress at any corner of an element, extrapolated from its first 2 x 2 x 2 Gauss points."""
    along_one_axis = (1 + np.sqrt(3) * np.array([[1, -1], [-1, 1]])) / 2
    to_corners = np.kron(along_one_axis, np.kron(along_one_axis, along_one_axis))
    at_gauss_points = table[table[:, 1] <= 8, component].reshape(-1, 8)
    return abs(at_gauss_points @ to_corners).max()


def read(folder: Path) -> dict[str, float]:
    """The .dat file has a heading and a table for each request, with numbers to seven digits."""
    blocks = (folder / "frame.dat").read_text().strip().split("\n\n")
    eaves, columns, girder = (np.loadtxt(table.splitlines(), usecols=range(4)) for table in blocks[-5::2])
    ux, sxx, syy = 1, 2, 3  # the tables' columns
    return {"sway": eaves[ux], "in_columns": peak(columns, syy), "in_girder": peak(girder, sxx)}


def frame(**settings: Any) -> rb.Problem:
    """The problem. The settings, such as `executor=` and `cache=`, go to `rb.command`."""
    ccx = rb.command(["ccx", "-i", "frame"], templates={"frame.inp": DECK}, read=read, **settings)

    def margins(column: Any, girder: Any, E: Any, wind: Any, roof: Any, strength: Any) -> dict[str, Any]:
        found = ccx(column=column, girder=girder, E=E, wind=wind, roof=-roof)
        return {
            "columns": strength - found["in_columns"],
            "girder": strength - found["in_girder"],
            "sway": SWAY_LIMIT - found["sway"],
        }

    return rb.Problem(
        {
            "column": rb.Normal(rb.Design(250, 650), 4),
            "girder": rb.Normal(rb.Design(250, 650), 4),
            "E": rb.Lognormal(12_000, cov=0.1),
            "wind": rb.Gumbel(8_000, cov=0.25),
            "roof": rb.Gumbel(90_000, cov=0.2),
            "strength": rb.Lognormal(32, cov=0.15),
        },
        margins,
        objective=lambda column, girder: 1e-9 * WIDTH * (2 * HEIGHT * column + SPAN * girder),  # in cubic metres
        target_beta={"columns": 3.3, "girder": 3.3, "sway": 2.0},
    )


problem = frame()
