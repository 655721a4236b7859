"""A suspension's lower control arm under three loads known from 50 observations: a finite-element STAND-IN.

Youn and Wang (2008) give the thicknesses, the loads' distributions and the rule for the hot spots, but not their
shell mesh, geometry or material. Those here are invented, and the observations are synthetic draws, so the optimum
is not the paper's. The arm is a space frame of thin-walled steel tubes. Units are inches, pounds and psi.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbdo as rb

YOUNG, SHEAR, DENSITY, ALLOWABLE = 29e6, 11.2e6, 0.284, 16e3
HOT_SPOTS = 39

# x is forward, y outboard and z up. A and B are the bushings, C the spring seat, and D the ball joint.
NODES = {
    **{"A": (8, 0, 0), "A1": (7.4, 3.5, 0), "A2": (6.3, 7.5, 0), "A3": (4.8, 11.5, 0), "A4": (3, 15, 0)},
    **{"B": (-8, 0, 0), "B1": (-7, 3.5, 0), "B2": (-5.5, 7.5, 0), "B3": (-3.6, 11.5, 0), "B4": (-1.4, 15, 0)},
    **{"C": (0.6, 11.5, 0), "nose": (1, 18, 0), "D": (1, 20.5, -1)},
}
HELD = {"A": (0, 1, 2), "B": (0, 1, 2), "C": (2,)}  # translations

# From, to, thickness zone, and the tube's width and height at mid-wall
ELEMENTS = [
    *[("A", "A1", 0, 1.6, 1.4), ("A1", "A2", 0, 1.6, 1.6), ("A2", "A3", 2, 1.8, 1.9)],
    *[("B", "B1", 1, 1.6, 1.4), ("B1", "B2", 1, 1.6, 1.6), ("B2", "B3", 3, 1.8, 1.9)],
    *[("A3", "A4", 2, 1.8, 1.8), ("A4", "nose", 2, 1.7, 1.5), ("B3", "B4", 3, 1.8, 1.8), ("B4", "nose", 3, 1.7, 1.5)],
    *[("A3", "C", 4, 1.8, 1.3), ("C", "B3", 4, 1.8, 1.3), ("nose", "D", 5, 1.6, 1.3), ("A1", "B1", 6, 1.0, 1.0)],
]
ZONE, WIDTH, HEIGHT = (np.array([element[k] for element in ELEMENTS]) for k in (2, 3, 4))
ENDS = np.array([[NODES[name] for name in element[:2]] for element in ELEMENTS], float)
LENGTH = np.linalg.norm(ENDS[:, 1] - ENDS[:, 0], axis=1)


def freedoms(node: str) -> np.ndarray:
    return 6 * list(NODES).index(node) + np.arange(6)


def deformation_modes(element: int) -> np.ndarray:
    """From all displacements to an Euler-Bernoulli beam's stretch, twist, and the sum and the difference of its
    end rotations from the chord, about its level axis and then about its upright one."""
    x = (ENDS[element, 1] - ENDS[element, 0]) / LENGTH[element]
    y = np.cross([0, 0, 1], x) / np.hypot(x[0], x[1])
    z, none, chord = np.cross(x, y), np.zeros(3), 2 / LENGTH[element]
    modes = np.zeros((6, 6 * len(NODES)))
    modes[:, np.concatenate([freedoms(node) for node in ELEMENTS[element][:2]])] = np.reshape(
        [
            [-x, none, x, none],
            [none, -x, none, x],
            [-chord * z, y, chord * z, y],
            [none, -y, none, y],
            [chord * y, z, -chord * y, z],
            [none, -z, none, z],
        ],
        (6, 12),
    )
    return modes


FREE = np.setdiff1d(np.arange(6 * len(NODES)), np.concatenate([freedoms(k)[list(v)] for k, v in HELD.items()]))
MODES = np.concatenate([deformation_modes(element) for element in range(len(ELEMENTS))])[:, FREE]
UNIT_LOADS = np.eye(6 * len(NODES))[FREE][:, freedoms("D")[:3]]


def sections(thickness: Any) -> tuple[Any, ...]:
    """Each element's area, torsion constant, and second moments about its level and upright axes."""
    t, w, h = thickness[ZONE], WIDTH, HEIGHT
    return 2 * t * (w + h), 2 * t * (w * h) ** 2 / (w + h), t * h**2 * (h + 3 * w) / 6, t * w**2 * (w + 3 * h) / 6


def modal_stiffness(thickness: Any) -> Any:
    area, torsion, level, upright = sections(thickness)
    rigidities = [YOUNG * area, SHEAR * torsion, 3 * YOUNG * level, YOUNG * level, 3 * YOUNG * upright, YOUNG * upright]
    return (np.stack(rigidities, axis=1) / LENGTH[:, None]).ravel()


# A thin wall's stiffness is proportional to its thickness, so each zone is assembled once.
ZONE_STIFFNESS = np.array([modal_stiffness(unit) for unit in np.eye(7)])
ZONE_MATRICES = MODES.T @ (ZONE_STIFFNESS[..., None] * MODES)


def stresses(thickness: Any, load: Any, points: Any = slice(None)) -> Any:
    """The von Mises stress at the four corners of both ends of each element, from one solve."""
    area, _, level, upright = sections(thickness)
    factor = jax.lax.linalg.cholesky(jnp.tensordot(thickness, ZONE_MATRICES, 1), symmetrize_input=False)
    forces = (thickness @ ZONE_STIFFNESS)[:, None] * (MODES @ jax.scipy.linalg.cho_solve((factor, True), UNIT_LOADS))
    axial, torque, *moments = forces.reshape(len(ELEMENTS), 6, 3).transpose(1, 2, 0)[:, None, None, None]

    end, top, side = np.array(np.meshgrid(*[[-1, 1]] * 3, indexing="ij"))[..., None, None]
    about_level, about_upright = moments[1] + end * moments[0], moments[3] + end * moments[2]
    normal = axial / area + top * about_level * HEIGHT / (2 * level) - side * about_upright * WIDTH / (2 * upright)
    shear = jnp.broadcast_to(torque / (2 * WIDTH * HEIGHT * thickness[ZONE]), normal.shape)
    normal, shear = (jnp.moveaxis(part, -1, 0).reshape(-1, 3)[points] @ load for part in (normal, shear))
    return jnp.sqrt(normal**2 + 3 * shear**2)


LOADS = {"Fx": (1900, 95), "Fy": (95, 4.75), "Fz": (950, 47.5)}  # mean and standard deviation
random = np.random.RandomState(0)
observed = {name: random.normal(mean, std, 50) for name, (mean, std) in LOADS.items()}

LOWER = np.array([0.1, 0.1, 0.1, 0.1, 0.15, 0.1, 0.1])
START = np.array([0.12, 0.12, 0.18, 0.135, 0.25, 0.18, 0.135])

# The paper's rule: the highest stresses with every thickness at its least and every load at its greatest.
worst_case = np.asarray(jax.jit(stresses)(LOWER, np.array([values.max() for values in observed.values()])))
hot_spots = np.argsort(-worst_case, kind="stable")[:HOT_SPOTS]


def zones(variables: dict[str, Any]) -> Any:
    return jnp.stack([variables[f"X{zone}"] for zone in range(1, 8)])


def margins(Fx: Any, Fy: Any, Fz: Any, **thicknesses: Any) -> dict[str, Any]:
    return {"stress": 1 - stresses(zones(thicknesses), jnp.stack([Fx, Fy, Fz]), hot_spots) / ALLOWABLE}


problem = rb.Problem(
    variables={
        **{f"X{k + 1}": rb.Normal(rb.Design(LOWER[k], 0.5, START[k]), 0.05 * START[k]) for k in range(7)},
        **{name: rb.Epistemic(values) for name, values in observed.items()},
    },
    objective=lambda **variables: DENSITY * sections(zones(variables))[0] @ LENGTH,
    limit_states=margins,
    target_reliability=0.9,
)
