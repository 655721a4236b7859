"""Reliability-based design optimization: the verbs `solve`, `multistart` and `pareto`.

A solve passes through `setup` (check the arguments, lower the problem), `drivers` (choose what runs, and run it),
`solution_builder` (analyze and verify the design) and `messages` (warn, or explain why there is no optimum).
"""
