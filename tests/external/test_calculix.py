"""A real finite-element program, read from its printed output."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from frame_reference import TARGETS, Reference
from jaxrbdo.problems.calculix_frame import frame
from test_failures import local_cluster

import jaxrbdo as rb

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return Reference(tmp_path_factory.mktemp("reference"))


def assert_first_order_optimum(solution, reference):
    """A first-order design is off the true one by the curvature of the limit states, which is slight here."""
    design, volume = reference.optimum()
    assert solution.objective == pytest.approx(volume, rel=0.005)
    assert solution.design == pytest.approx(design, rel=0.01)
    spare = [beta - TARGETS[name] for name, beta in reference.betas(**solution.design).items()]
    assert min(spare) == pytest.approx(0, abs=0.03)


def test_the_model_agrees_with_the_formulas_for_a_portal_frame():
    column, girder, wind, roof = 400.0, 450.0, 8e3, 8e4
    margins = frame().limit_states(column=column, girder=girder, E=12e3, wind=wind, roof=roof, strength=0.0)
    k = (girder / column) ** 3 * 4000 / 6000
    corner = 3 * roof * 6000 / (8 * (2 * k + 3))
    sway = wind * 4000**3 / (12e3 * 160 * column**3 / 2) * (1 + 1 / (2 * k))
    in_girder = (roof * 6000 / 4 - corner) / (160 * girder**2 / 6)
    in_columns = (corner + wind * 2000) / (160 * column**2 / 6) + roof / 2 / (160 * column)
    assert 25 - margins["sway"] == pytest.approx(sway, rel=0.03)  # the formulas leave out shear and axial strain
    assert [-margins["girder"], -margins["columns"]] == pytest.approx([in_girder, in_columns], rel=0.03)


def assert_true_optimum(solution, reference):
    _, volume = reference.optimum()
    assert solution.objective == pytest.approx(volume, rel=0.003) and solution.meets_target
    spare = [beta - TARGETS[name] for name, beta in reference.betas(**solution.design).items()]
    assert min(spare) == pytest.approx(0, abs=0.02)
    assert solution.evaluations + solution.verification.evaluations < 150


def test_the_default_solve(reference):
    assert_true_optimum(rb.solve(frame()), reference)


def test_sora_on_threads(reference, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        problem = frame(executor=pool, cache=tmp_path / "runs.db", timeout=60)
        solution = rb.solve(problem, rb.SORA(), verify=False)
        assert_first_order_optimum(solution, reference)
        again = rb.solve(problem, rb.SORA(), verify=False)
    assert again.design == solution.design and again.evaluations == 1


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_the_default_solve_on_dask(reference, tmp_path):
    from dask.distributed import Client

    with local_cluster(tmp_path) as cluster, Client(cluster) as client:
        solution = rb.solve(frame(executor=client))
    assert_true_optimum(solution, reference)
