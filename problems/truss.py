"""The ten-bar truss: the lightest areas for which stress and tip deflection each keep beta 3.

The geometry is the classical one, in inches and kips; the scatter is this project's choice. One linear solve gives
all eleven responses.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbdo as rb

NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])  # the last two are pinned
BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
DENSITY, ALLOWED_DEFLECTION = 0.1, 4.0

spans = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
LENGTHS = np.linalg.norm(spans, axis=1)
ends = np.eye(len(NODES))[BARS[:, 1]] - np.eye(len(NODES))[BARS[:, 0]]
# From the free nodes' displacements to the bars' elongations.
ELONGATION = (ends[:, :4, None] * (spans / LENGTHS[:, None])[:, None]).reshape(len(BARS), 8)


def margins(area: jax.Array, E: jax.Array, load: jax.Array, strength: jax.Array) -> dict[str, jax.Array]:
    stiffness = ELONGATION.T @ ((E * area / LENGTHS)[:, None] * ELONGATION)
    displacement = jnp.linalg.solve(stiffness, -load @ np.eye(8)[[3, 7]])  # downward, at the lower free nodes
    stress = E * (ELONGATION @ displacement) / LENGTHS
    return {"stress": 1 - jnp.abs(stress) / strength, "deflection": 1 + displacement[3] / ALLOWED_DEFLECTION}


problem = rb.Problem(
    variables={
        "area": rb.Design(np.full(len(BARS), 0.1), 40, start=15),
        "E": rb.Lognormal(10_000, cov=0.05),
        "load": rb.Gumbel([100, 100], cov=0.1),
        "strength": rb.Lognormal(40, cov=0.08),
    },
    limit_states=margins,
    objective=lambda area: DENSITY * LENGTHS @ area,
    target_beta=3.0,
)
