import runpy
from types import SimpleNamespace

import numpy as np
import pytest

import jaxrbdo as rb
from jaxrbdo.loading import bundled


@pytest.fixture(scope="module")
def arm():
    return SimpleNamespace(**runpy.run_path(str(bundled()["control_arm"])))


def test_stresses_match_pynite(arm):
    from Pynite import FEModel3D

    thickness, load = np.random.default_rng(1).uniform(0.1, 0.3, 7), np.array([1900.0, -400.0, 950.0])
    frame = FEModel3D()  # its upright axis is Y, so (x, y, z) goes to (y, z, x)
    frame.add_material("steel", arm.YOUNG, arm.SHEAR, 0.3, 0)
    for name, (x, y, z) in arm.NODES.items():
        frame.add_node(name, y, z, x)
    for name, held in arm.HELD.items():
        frame.def_support(name, 1 in held, 2 in held, 0 in held)
    for direction, force in zip(("FZ", "FX", "FY"), load, strict=True):
        frame.add_node_load("D", direction, force)
    area, torsion, level, upright = arm.sections(thickness)
    for k, (first, second, *_) in enumerate(arm.ELEMENTS):
        frame.add_section(f"s{k}", area[k], upright[k], level[k], torsion[k])
        frame.add_member(f"m{k}", first, second, "steel", f"s{k}")
    frame.analyze_linear()

    ours = np.asarray(arm.stresses(thickness, load)).reshape(len(area), 2, 4)
    for k, (_, _, zone, width, height) in enumerate(arm.ELEMENTS):
        member = frame.members[f"m{k}"]
        for end, x in enumerate((0, member.L())):
            bending = member.moment("Mz", x) * height / 2 / level[k], member.moment("My", x) * width / 2 / upright[k]
            normal = member.axial(x) / area[k] + np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) @ bending
            shear = member.torque(x) / (2 * width * height * thickness[zone])
            assert np.sort(ours[k, end]) == pytest.approx(np.sort(np.sqrt(normal**2 + 3 * shear**2)), rel=1e-7)


@pytest.mark.slow
def test_the_optimum_is_reliable_under_the_loads_true_distributions(arm):
    solution = rb.solve(arm.problem)
    assert solution.meets_target and solution.verification.reliability["stress"].shape == (39,)
    assert solution.verification.reliability["stress"].min() == pytest.approx(0.9, abs=2e-3)

    def everywhere(Fx, Fy, Fz, **thicknesses):
        return arm.ALLOWABLE - arm.stresses(arm.zones(thicknesses), arm.jnp.stack([Fx, Fy, Fz]))

    loads = {name: rb.Normal(*moments) for name, moments in arm.LOADS.items()}
    true = arm.problem.replace(variables={**arm.problem.variables, **loads}, limit_states=everywhere)
    assert rb.analyze(true, rb.MonteCarlo(2e4), design=solution.design).reliability["g"].min() > 0.9
