"""Hyperparameters by restricted maximum likelihood, with weak priors."""

import dataclasses

import numpy as np
from scipy import optimize

from .process import LEAST_NUGGET, Data, Hyperparameters, Process
from .scales import OutputScale

_LENGTHS = 0.03, 1000.0  # in spreads of an input
_MOST_NUGGET = 0.3
_MOST_SKEW = 14.0
_LENGTH_SPREAD = 1.5  # of the prior on the log of a length
_SKEW_SPREAD = 3.0
_RIDGE_SPREAD = 3.0
_STEEPEST_RIDGE = 30.0
_NOISE_PENALTY = 0.2  # for each factor of e in the nugget: noise must explain more than a rougher process would
_NUGGET_UNIT = 3.0  # of the log of the nugget as the optimizer sees it, which evens out the curvatures


def usual_length(inputs: int) -> float:
    """It grows with the distance between runs (Hvarfner, Hellsten and Nardi 2024)."""
    return 2.0 * np.sqrt(inputs)


def misfit(process: Process) -> float:
    """Minus the log of the posterior density. It compares across scales and correlation functions."""
    parameters = process.parameters
    determinants = np.log(np.diag(process.factor)).sum() + np.log(abs(np.diag(process.trend_r))).sum()
    jacobian = process.log_jacobian * process.freedom / len(process.observations)
    likelihood = process.freedom / 2 * np.log(process.variance) + determinants - jacobian
    length_prior = (_log_lengths(parameters) ** 2).sum() / (2 * _LENGTH_SPREAD**2)
    skew_prior = parameters.skew**2 / (2 * _SKEW_SPREAD**2)
    ridge_prior = (parameters.ridge**2).sum() / (2 * _RIDGE_SPREAD**2)
    noise_prior = _NOISE_PENALTY * np.log(parameters.nugget / LEAST_NUGGET)
    return likelihood + length_prior + skew_prior + ridge_prior + noise_prior


def _log_lengths(parameters: Hyperparameters) -> np.ndarray:
    return np.log(parameters.lengths / usual_length(len(parameters.lengths)))


def misfit_gradient(process: Process) -> np.ndarray:
    """In the logs of the lengths, the log of the nugget, the skew, and the ridge."""
    parameters = process.parameters
    # A change dK of the covariance changes the misfit by sum(sensitivity * dK).
    sensitivity = (process.precision - np.outer(process.weights, process.weights) / process.variance) / 2
    in_metric = _in_metric(process, sensitivity)
    in_lengths = -2 * np.diag(in_metric) / parameters.lengths**2 + _log_lengths(parameters) / _LENGTH_SPREAD**2
    in_nugget = parameters.nugget * np.diag(sensitivity) @ np.diag(process.covariance) + _NOISE_PENALTY
    in_skew = _in_skew(process) + parameters.skew / _SKEW_SPREAD**2
    in_ridge = parameters.ridge / _RIDGE_SPREAD**2
    if len(parameters.ridge):
        in_ridge += (in_metric + in_metric.T) @ parameters.ridge
    return np.concatenate([in_lengths, [in_nugget, in_skew], in_ridge])


def _in_skew(process: Process, step: float = 1e-4) -> float:
    values, skew = process.data.values, process.parameters.skew
    above, jacobian_above = process.observed_on(OutputScale.of(values, skew + step))
    below, jacobian_below = process.observed_on(OutputScale.of(values, skew - step))
    of_jacobian = (jacobian_above - jacobian_below) * process.freedom / len(above)
    return (process.weights @ (above - below) / process.variance - of_jacobian) / (2 * step)


def _in_metric(process: Process, sensitivity: np.ndarray) -> np.ndarray:
    """The derivative in the matrix M, from the covariances in `correlation.py`."""
    x = process.x
    s = process.distances_from(x)
    in_distances = sensitivity[: len(x), : len(x)] * process.parameters.correlation(s, 1, np)
    direct = np.zeros((x.shape[1], x.shape[1]))
    if process.has_slope.any():
        direct = _add_slopes(process, sensitivity, s, in_distances)
    in_distances += in_distances.T
    np.fill_diagonal(in_distances, 0.0)
    return x.T @ (in_distances.sum(axis=1)[:, None] * x - in_distances @ x) + direct


def _add_slopes(process: Process, sensitivity: np.ndarray, s: np.ndarray, in_distances: np.ndarray) -> np.ndarray:
    """Add the observed slopes' part to the derivative in each distance. Returns the part that is direct in M."""
    k = process.parameters.correlation
    count, sloped, known = len(process.x), process.data.with_slopes, process.has_slope
    offsets = process.x[:, None] - process.x_with_slopes
    e = offsets @ process.parameters.metric
    s = s[:, sloped]

    # Values with slopes.
    mixed = np.zeros(e.shape)
    mixed[:, known] = 2 * sensitivity[:count, count:]  # for both blocks off the diagonal
    in_distances[:, sloped] -= 2 * k(s, 2, np) * (mixed * e).sum(axis=2)
    direct = -2 * np.tensordot(k(s, 1, np)[..., None] * mixed, offsets, ([0, 1], [0, 1]))

    # Slopes with slopes. The nugget is a share of each one's variance.
    offsets, e, s = offsets[sloped], e[sloped], s[sloped]
    paired = np.zeros((known.size, known.size))
    paired[np.ix_(known.ravel(), known.ravel())] = sensitivity[count:, count:]
    paired[np.diag_indices(known.size)] *= 1 + process.parameters.nugget
    paired = paired.reshape(*known.shape, *known.shape).transpose(0, 2, 1, 3)
    along = (paired @ e[..., None])[..., 0]
    with_metric = np.tensordot(paired, process.parameters.metric)
    in_distances[np.ix_(sloped, sloped)] -= 4 * k(s, 3, np) * (along * e).sum(axis=2) + 2 * k(s, 2, np) * with_metric
    direct -= 8 * np.tensordot(k(s, 2, np)[..., None] * along, offsets, ([0, 1], [0, 1]))
    return direct - 2 * np.tensordot(k(s, 1, np), paired)


def fitted(data: Data, start: Hyperparameters, evaluations: int) -> Process:
    """The likeliest process that about so many evaluations find from `start`."""
    inputs = len(start.lengths)
    ridge_unit = 0.3 * np.linalg.norm(start.ridge) + 1e-3
    units = np.array([*np.ones(inputs), _NUGGET_UNIT, 1.0, *np.full(len(start.ridge), ridge_unit)])
    best: list[tuple[float, Process]] = []

    def at(variables: np.ndarray) -> tuple[float, np.ndarray]:
        log_lengths, (log_nugget, skew), ridge = np.split(variables * units, [inputs, inputs + 2])
        changes = {"lengths": np.exp(log_lengths), "nugget": np.exp(log_nugget), "skew": skew, "ridge": ridge}
        process = Process(data, dataclasses.replace(start, **changes))
        value = misfit(process)
        if not best or value < best[0][0]:
            best[:] = [(value, process)]
        # For each observation, since the first step of L-BFGS-B is as long as the gradient.
        return value / process.freedom, misfit_gradient(process) * units / process.freedom

    bounds = np.array(
        [
            *[np.log(_LENGTHS)] * inputs,
            np.log([LEAST_NUGGET, _MOST_NUGGET]),
            [-_MOST_SKEW, _MOST_SKEW],
            *[[-_STEEPEST_RIDGE, _STEEPEST_RIDGE]] * len(start.ridge),
        ]
    )
    first = np.clip([*np.log(start.lengths), np.log(start.nugget), start.skew, *start.ridge], *bounds.T)
    options = {"maxfun": evaluations, "maxls": 6, "ftol": 1e-5, "gtol": 0.1 / len(data.values)}
    optimize.minimize(at, first / units, jac=True, method="L-BFGS-B", bounds=bounds / units[:, None], options=options)
    return best[0][1]
