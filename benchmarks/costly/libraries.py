"""How each library is asked for a pf. Each imports its own package, since no environment need have them all.

A function here takes the problem, the counting solver and a seed. It returns the pf and whether it claims convergence.
"""

import re
from pathlib import Path

import numpy as np


def with_jaxrbdo(problem, solver, seed, gradient=None):
    import jaxrbdo as rb

    variables = {name: getattr(rb, v.family)(v.mean, v.std) for name, v in problem.variables.items()}
    black_box = rb.external(solver.value, gradient=gradient)
    result = rb.analyze(rb.Problem(variables, {"g": black_box}), seed=seed, throw=False)
    return result.pf["g"], result.converged


def with_jaxrbdo_gradients(problem, solver, seed):
    return with_jaxrbdo(problem, solver, seed, solver.gradient)


def _dakota_variables(variables):
    lines = []
    for family in dict.fromkeys(v.family for v in variables.values()):
        own = {name: v for name, v in variables.items() if v.family == family}
        if family == "Gumbel":
            locations, scales = np.transpose([v.gumbel_location_and_scale() for v in own.values()])
            columns = {"alphas": 1 / scales, "betas": locations}
        else:
            columns = {"means": [v.mean for v in own.values()], "std_deviations": [v.std for v in own.values()]}
        columns["descriptors"] = [f"'{name}'" for name in own]
        lines.append(f"{family.lower()}_uncertain {len(own)}")
        lines += [f"{keyword} {' '.join(map(str, values))}" for keyword, values in columns.items()]
    return "\n".join(lines)


def with_dakota(problem, solver, seed):
    """EGRA. It has no default for the space of its Gaussian process."""
    from dakota.environment import study

    def driver(request):
        return {"fns": [solver.value(**dict(zip(request["cv_labels"], request["cv"], strict=True)))]}

    text = f"""
    environment output_file 'dakota.{seed}.out'
    method global_reliability u_gaussian_process seed {seed} response_levels 0 distribution cumulative
    variables {_dakota_variables(problem.variables)}
    interface analysis_drivers 'solver' python
    responses response_functions 1 no_gradients no_hessians
    """
    study(callbacks={"solver": driver}, input_string=text).execute()
    output = Path(f"dakota.{seed}.out").read_text()
    table = output.rpartition("Cumulative Distribution Function")[2]
    return float(re.search(r"0\.0+e\+00\s+(\S+)", table)[1]), "GP model has converged" in output


def with_openturns(problem, solver, seed):
    """Its algorithm is assembled from a first design, a kernel, a sampler and a criterion, which have no defaults."""
    import openturns as ot
    from openturns import experimental

    families = {
        "Normal": ot.Normal,
        "Lognormal": lambda mean, std: ot.LogNormalMuSigma(mean, std).getDistribution(),
        "Gumbel": lambda mean, std: ot.GumbelMuSigma(mean, std).getDistribution(),
    }
    joint = ot.JointDistribution([families[v.family](v.mean, v.std) for v in problem.variables.values()])
    physical = joint.getInverseIsoProbabilisticTransformation()
    size = joint.getDimension()
    standard = ot.Normal(size)  # the truss's physical inputs span 14 orders of magnitude

    def margin(u):
        return [solver.value(**dict(zip(problem.variables, physical(u), strict=True)))]

    model = ot.PythonFunction(size, 1, margin)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(standard)), ot.Less(), 0)

    ot.RandomGenerator.SetSeed(seed)
    first = ot.LHSExperiment(standard, max(12, 2 * size)).generate()
    kernel = ot.MaternModel([1.0] * size, 2.5)
    fitter = ot.GaussianProcessFitter(first, model(first), kernel, ot.ConstantBasisFactory(size).build())
    sampler = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
    algorithm = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, sampler, experimental.ActiveLearningUFunction(0, 2)
    )
    algorithm.setBlockSize(1000)  # its default of 1,000 samples in all would hold one or two failures of the truss
    algorithm.setMaximumOuterSampling(100)
    algorithm.setSimulationAlgorithmSeed(seed)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), algorithm.getHasConverged()


def with_pystra(problem, solver, seed):
    import pystra

    model = pystra.StochasticModel()
    for name, v in problem.variables.items():
        model.add_variable(getattr(pystra, v.family)(name, v.mean, v.std))
    limit_state = pystra.LimitState(np.vectorize(solver.value, otypes=[float]))
    result = pystra.ActiveLearning(model, limit_state, rng=seed).run()
    return result.failure_probability, result.converged
