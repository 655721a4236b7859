"""Time of a draw under each copula, beside Nataf's with the same marginals: python -m benchmarks.copulas"""

import time

import jaxrbdo as rb

SAMPLES = 2**22
ROUNDS = 3
PAIR = "H", "T"
VARIABLES = {
    "two variables": {"H": rb.Weibull(3, 1), "T": rb.Lognormal(8, 2)},
    "two of five": {
        "H": rb.Weibull(3, 1),
        "T": rb.Lognormal(8, 2),
        "R": rb.Lognormal(40, 4),
        "G": rb.Normal(10, 1),
        "Q": rb.Gumbel(5, 2),
    },
}
LIMIT_STATES = {"two variables": lambda H, T: 20 - H - T, "two of five": lambda H, T, R, G, Q: R - G - Q - H - T}
COPULAS = [
    rb.Copula("gaussian", tau=0.5),
    rb.Copula("student", tau=0.5, dof=4),
    *(rb.Copula(family, tau=0.5) for family in ("clayton", "frank", "gumbel", "joe")),
]


def nanoseconds(problem):
    """Processor time for each sample, summed over the cores, so that other programs disturb it little."""
    start = time.process_time()
    rb.analyze(problem, rb.MonteCarlo(SAMPLES))
    return 1e9 * (time.process_time() - start) / SAMPLES


def main():
    for case, variables in VARIABLES.items():
        nataf = rb.Problem(variables, LIMIT_STATES[case], correlation={PAIR: 0.7})
        problems = {"Nataf": nataf} | {c.family: nataf.replace(correlation=None, copulas={PAIR: c}) for c in COPULAS}
        rounds = [[nanoseconds(problem) for problem in problems.values()] for _ in range(ROUNDS)]
        best = [min(times) for times in zip(*rounds, strict=True)]
        print(case)
        for name, each in zip(problems, best, strict=True):
            print(f"  {name:<9}{each:6.1f} ns{each / best[0]:6.2f} x")


if __name__ == "__main__":
    main()
