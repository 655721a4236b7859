"""The true reliabilities and optimum of the CalculiX frame, with no use of jaxrbdo's methods or of its commands.

The frame is linear. So two runs under unit loads give its response to any loads, its stresses do not depend on E, and
its sway goes as 1 / E. A table of such runs is interpolated over the two depths. The strength and E are integrated in
closed form, and the other four variables by Gauss-Hermite quadrature.
"""

import subprocess

import numpy as np
from jaxrbdo.problems.calculix_frame import DECK
from scipy import interpolate, optimize, special

TARGETS = {"columns": 3.3, "girder": 3.3, "sway": 2.0}
COLUMNS = np.linspace(280, 480, 7)
GIRDERS = np.linspace(450, 670, 7)
E = 12_000.0


def run(folder, column, girder, wind, roof):
    """The sway, and the axial stresses at the elements' corners in the columns and in the girder."""
    (folder / "unit.inp").write_text(DECK.format(column=column, girder=girder, E=E, wind=wind, roof=-roof))
    subprocess.run(["ccx", "-i", "unit"], cwd=folder, check=True, capture_output=True)
    rows = [line.split() for line in (folder / "unit.dat").read_text().splitlines()]
    rows = [row for row in rows if row and row[0].isdigit()]
    gauss = np.array([row[:4] for row in rows[1:] if int(row[1]) <= 8], float)
    axial = np.concatenate([gauss[:64, 3], gauss[64:, 2]]).reshape(12, 2, 2, 2)
    for axis in (1, 2, 3):
        mean = axial.mean(axis=axis, keepdims=True)
        axial = mean + 3**0.5 * (axial - mean)
    return np.append(float(rows[0][1]), axial[:, 0])  # the two faces of the frame are alike


def normal_nodes(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def gumbel(mean, cov, u):
    scale = mean * cov * 6**0.5 / np.pi
    return mean - scale * (np.euler_gamma + np.log(-special.log_ndtr(u)))


def lognormal_cdf(x, mean, cov):
    sigma = np.log1p(cov**2) ** 0.5
    return special.ndtr(np.log(np.maximum(x, 1e-9) / mean) / sigma + sigma / 2)


class Reference:
    def __init__(self, folder):
        table = [[[run(folder, c, g, 1e3, 0), run(folder, c, g, 0, 1e3)] for g in GIRDERS] for c in COLUMNS]
        along_columns = interpolate.make_interp_spline(COLUMNS, np.array(table) / 1e3, k=5)
        self.unit_responses = lambda c, g: interpolate.make_interp_spline(GIRDERS, along_columns(c), k=5)(g)

    def betas(self, column, girder):
        u, weights = normal_nodes(60)
        loads = np.stack(np.meshgrid(gumbel(8_000, 0.25, u), gumbel(90_000, 0.2, u), indexing="ij"), axis=-1)
        depths = list(zip(*normal_nodes(3), strict=True))
        pf = np.zeros(3)
        for a, weight_a in depths:
            for b, weight_b in depths:
                responses = loads @ self.unit_responses(column + 4 * a, girder + 4 * b)
                given_loads = [
                    lognormal_cdf(abs(responses[..., 1:33]).max(axis=-1), 32, 0.15),
                    lognormal_cdf(abs(responses[..., 33:]).max(axis=-1), 32, 0.15),
                    lognormal_cdf(responses[..., 0] * E / 25, E, 0.1),
                ]
                pf += weight_a * weight_b * (np.array(given_loads) @ weights @ weights)
        return dict(zip(TARGETS, -special.ndtri(pf), strict=True))

    def optimum(self):
        """The depths, and the volume in cubic metres."""

        def spare(metres):
            return [beta - TARGETS[name] for name, beta in self.betas(*1e3 * metres).items()]

        found = optimize.minimize(
            lambda metres: 0.16 * (8 * metres[0] + 6 * metres[1]),
            [0.4, 0.6],
            method="SLSQP",
            bounds=[(0.29, 0.47), (0.46, 0.66)],
            constraints={"type": "ineq", "fun": spare},
        )
        assert found.success
        return {"column": 1e3 * found.x[0], "girder": 1e3 * found.x[1]}, found.fun
