"""Timing rivals in turn, so that a drift of the machine hits all alike."""

import statistics
import time

ROUNDS = 5


def timed(function):
    began = time.perf_counter()
    answer = function()
    return time.perf_counter() - began, answer


def fastest(candidates):
    """Of a dict of functions, the name of the quickest when warm."""
    return min(candidates, key=lambda name: min(timed(candidates[name])[0] for _ in range(2)))


def race(rivals, rounds=ROUNDS):
    """By name, the median time and the last answer."""
    results = [{name: timed(function) for name, function in rivals.items()} for _ in range(rounds)]
    return {name: (statistics.median(r[name][0] for r in results), results[-1][name][1]) for name in rivals}


def duration(seconds):
    scale, unit = next(
        pair
        for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "us"), (1e-9, "ns"))
        if abs(seconds) >= pair[0] or pair[1] == "ns"
    )
    return f"{seconds / scale:.3g} {unit}"


def show(work, ours, cold, peer, theirs, text=duration):
    first = "" if cold is None else duration(cold)
    print(f"| {work} | {text(ours)} | {first} | {peer} | {text(theirs)} | {theirs / ours:.3g} |", flush=True)
