"""Evaluations that each strategy spends, beside the published counts."""

import jaxrbdo as rb

CASES = [
    ("side_impact", rb.PMA(search="hmv"), "PMA, HMV", "202"),
    ("side_impact", rb.PMA(search="amv"), "PMA, AMV", "409"),
    ("side_impact", rb.RIA(rb.FORM(search="hlrf")), "RIA, HL-RF", "1,142"),
    ("side_impact", rb.PMA(), "PMA, global", ""),
    ("side_impact", rb.RIA(), "RIA, global", ""),
    ("side_impact_thesis", rb.SORA(search="hmv"), "SORA, HMV", "1,338"),
    ("side_impact_thesis", rb.SORA(), "SORA, global", ""),
    ("two_variable", rb.SORA(search="hmv"), "SORA, HMV", "549"),
    ("two_variable", rb.SORA(), "SORA, global", ""),
    ("two_variable", rb.SingleLoop(search="hmv"), "Single loop, HMV", "132"),
    ("two_variable", rb.SingleLoop(), "Single loop, global", ""),
]

print("| Problem | Strategy | Objective | Evaluations | With a gradient | Published |\n|---|---|---|---|---|---|")
for name, method, label, published in CASES:
    solution = rb.solve(rb.load(name), method, verify=False, throw=False)
    objective = f"{solution.objective:.5f}" if solution.converged else "not converged"
    counts = f"{solution.evaluations:,} | {solution.gradient_evaluations:,}"
    print(f"| `{name}` | {label} | {objective} | {counts} | {published} |")
