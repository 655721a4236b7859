"""Choosing among correlation functions and input scales by likelihood, a few fits at a time.

To fit every form of every output after each run would take too long. So each output keeps its hyperparameters, and
the fits that are most out of date are renewed first.
"""

import dataclasses

import numpy as np

from .correlation import Correlation, gaussian, matern_3_2, matern_5_2
from .likelihood import fitted, misfit, usual_length
from .process import Data, Hyperparameters, Process
from .scales import InputScale

# In log likelihood. A few runs can hide a kink, and the Gaussian function would then be far too sure of itself.
_HANDICAPS: dict[Correlation, float] = {matern_5_2: 0.0, gaussian: 2.0, matern_3_2: 0.0}
_FIRST_NUGGETS = 1e-8, 1e-4  # tried in turn, since a search from one that is too small does not find noise
_EVALUATIONS = 20
_FEWEST_EVALUATIONS = 6
_CHOSEN_URGENCY = 3.0
_RIDGE_HANDICAP = 2.0  # for each of its numbers
_OBSERVATIONS_FOR_RIDGE = 5  # for each input


@dataclasses.dataclass
class _Form:
    """One correlation function on one input scale, with or without a ridge."""

    process: Process | None  # as it was last fitted
    first_guess: Hyperparameters
    has_ridge: bool = False
    fits: int = 0

    @property
    def runs(self) -> int:
        return 0 if self.process is None else len(self.process.x)


class Selection:
    """The forms of one output's process, and the likeliest of them on the present runs."""

    def __init__(self, data: Data, scales: list[InputScale]) -> None:
        lengths = np.full(len(scales[0].columns), usual_length(len(scales[0].columns)))
        guesses = [Hyperparameters(k, scale, lengths, _FIRST_NUGGETS[0], 0.0) for k in _HANDICAPS for scale in scales]
        self.forms = [_Form(None, guess) for guess in guesses]
        if len(lengths) > 1:
            self.forms += [_Form(None, guess, has_ridge=True) for guess in guesses]
        self.chosen = self.forms[0]
        self.process = Process(data, guesses[0])

    def condition_on(self, data: Data) -> None:
        """Take in new runs, with the hyperparameters as they are."""
        self.process = Process(data, _carried_over(self.process, data))

    def urgencies(self) -> list[float]:
        """For each form, by what share the runs have grown since it was fitted. The chosen one counts more."""
        growths = [len(self.process.x) / max(form.runs, 1) - 1 for form in self.forms]
        return [growth * self._weight(form) for growth, form in zip(growths, self.forms, strict=True)]

    def _weight(self, form: _Form) -> float:
        if form is self.chosen:
            return _CHOSEN_URGENCY
        if not form.has_ridge:
            return 1.0
        # With fewer observations a ridge could explain any of them.
        return 0.5 * (len(self.process.observations) >= _OBSERVATIONS_FOR_RIDGE * (self.process.x.shape[1] + 2))

    def refit(self, index: int, work: float) -> float:
        """Fit one form, and choose it if it is the likeliest. Returns the work spent."""
        form, data = self.forms[index], self.process.data
        each = work_of_evaluation(len(self.process.observations))
        evaluations = int(np.clip(work / each, _FEWEST_EVALUATIONS, _EVALUATIONS))
        form.process = fitted(data, self._start_for(form), evaluations)
        form.fits += 1
        if _score(form.process) < _score(self.process):
            self.chosen = form
            self.process = form.process
        return evaluations * each

    def _start_for(self, form: _Form) -> Hyperparameters:
        """Every other fit of a rival starts from the chosen lengths, in case its own are a poor local optimum."""
        chosen = self.process.parameters
        if form is self.chosen:
            return chosen
        if form.process is None and not form.has_ridge:
            return form.first_guess
        if form.process is not None and form.fits % 2 == 0:
            return _carried_over(form.process, self.process.data)
        nugget = _FIRST_NUGGETS[form.fits // 2 % 2]
        start = dataclasses.replace(form.first_guess, lengths=chosen.lengths, skew=chosen.skew, nugget=nugget)
        if form.has_ridge == self.chosen.has_ridge:
            return dataclasses.replace(start, ridge=chosen.ridge)
        if not form.has_ridge:
            return dataclasses.replace(start, lengths=np.diag(chosen.metric) ** -0.5)
        direction = self.process.steepest_direction()
        ridge = direction * np.sqrt(direction @ chosen.metric @ direction)
        return dataclasses.replace(start, lengths=2 * chosen.lengths, ridge=ridge)


def work_of_evaluation(observations: int) -> float:
    """Of one likelihood with its gradient, in units of about a millisecond."""
    hundreds = observations / 100
    return 0.5 + 0.5 * hundreds**2 + 0.05 * hundreds**3


def _carried_over(process: Process, data: Data) -> Hyperparameters:
    return dataclasses.replace(process.parameters, skew=process.scale.skew_for(data.values))


def _score(process: Process) -> float:
    parameters = process.parameters
    return misfit(process) + _HANDICAPS[parameters.correlation] + _RIDGE_HANDICAP * len(parameters.ridge)
