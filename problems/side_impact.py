"""Vehicle side impact: the lightest car that meets ten crash criteria, each with 90% reliability.

From Youn, Choi, Yang and Gu (2004), "Reliability-based design optimization for crashworthiness of vehicle
side impact". Two response surfaces are corrected so that they reproduce the paper's own tables: the lower
viscous criterion has -0.61 x2 (printed as -0.061), and the middle one has two more terms.
"""

import jaxrbdo as rb


def thickness() -> rb.Normal:
    return rb.Normal(rb.Design(0.5, 1.5, start=1.0), 0.03)  # mm


def yield_stress() -> rb.Normal:
    return rb.Normal(rb.Design(0.192, 0.345, start=0.3), 0.006)  # GPa, from mild to high-strength steel


# fmt: off
problem = rb.Problem(
    variables={
        "x1": thickness(),  # B-pillar inner
        "x2": thickness(),  # B-pillar reinforcement
        "x3": thickness(),  # floor side inner
        "x4": thickness(),  # cross member
        "x5": thickness(),  # door beam
        "x6": thickness(),  # door belt line
        "x7": thickness(),  # roof rail
        "x8": yield_stress(),  # B-pillar inner
        "x9": yield_stress(),  # floor side inner
        "x10": rb.Normal(0, 10),  # barrier height, mm
        "x11": rb.Normal(0, 10),  # barrier hitting position, mm
    },
    objective=lambda x1, x2, x3, x4, x5, x7: (
        1.98 + 4.90*x1 + 6.67*x2 + 6.98*x3 + 4.01*x4 + 1.78*x5 + 2.73*x7
    ),
    limit_states={
        # Abdomen load, kN
        "abdomen": lambda x2, x3, x4, x6, x9, x10: 1.0 - (
            1.16 - 0.3717*x2*x4 - 0.00931*x2*x10 - 0.484*x3*x9 + 0.01343*x6*x10
        ),
        # Deflection of the upper, middle and lower rib, mm
        "rib_u": lambda x1, x2, x3, x5, x6, x7, x8, x9, x10: 32.0 - (
            28.98 + 3.818*x3 - 4.2*x1*x2 + 0.0207*x5*x10 + 6.63*x6*x9 - 7.7*x7*x8 + 0.32*x9*x10
        ),
        "rib_m": lambda x1, x2, x3, x5, x7, x8, x9, x10: 32.0 - (
            33.86 + 2.95*x3 + 0.1792*x10 - 5.057*x1*x2 - 11.0*x2*x8 - 0.0215*x5*x10 - 9.98*x7*x8
            + 22.0*x8*x9
        ),
        "rib_l": lambda x1, x2, x3, x8, x10: 32.0 - (
            46.36 - 9.9*x2 - 12.9*x1*x8 + 0.1107*x3*x10
        ),
        # Viscous criterion at the same ribs, m/s
        "vc_u": lambda x1, x2, x3, x5, x6, x7, x8, x9, x10, x11: 0.32 - (
            0.261 - 0.0159*x1*x2 - 0.188*x1*x8 - 0.019*x2*x7 + 0.0144*x3*x5 + 0.0008757*x5*x10
            + 0.08045*x6*x9 + 0.00139*x8*x11 + 0.00001575*x10*x11
        ),
        "vc_m": lambda x1, x2, x3, x5, x6, x7, x8, x9, x10, x11: 0.32 - (
            0.214 + 0.00817*x5 - 0.131*x1*x8 - 0.0704*x1*x9 + 0.03099*x2*x6 - 0.018*x2*x7
            + 0.0208*x3*x8 + 0.121*x3*x9 - 0.00364*x5*x6 + 0.0007715*x5*x10 - 0.0005354*x6*x10
            + 0.00121*x8*x11 + 0.00184*x9*x10 - 0.018*x2**2
        ),
        "vc_l": lambda x2, x3, x7, x8, x9, x10: 0.32 - (
            0.74 - 0.61*x2 - 0.163*x3*x8 + 0.001232*x3*x10 - 0.166*x7*x9 + 0.227*x2**2
        ),
        # Force on the pubic symphysis, kN
        "pubic": lambda x2, x3, x4, x6, x10, x11: 4.0 - (
            4.72 - 0.5*x4 - 0.19*x2*x3 - 0.0122*x4*x10 + 0.009325*x6*x10 + 0.000191*x11**2
        ),
        # Velocity of the B-pillar and of the front door, mm/ms
        "v_bpillar": lambda x1, x2, x3, x4, x6, x8, x10: 9.9 - (
            10.58 - 0.674*x1*x2 - 1.95*x2*x8 + 0.02054*x3*x10 - 0.0198*x4*x10 + 0.028*x6*x10
        ),
        "v_door": lambda x3, x5, x6, x7, x9, x10, x11: 15.7 - (
            16.45 - 0.489*x3*x7 - 0.843*x5*x6 + 0.0432*x9*x10 - 0.0556*x9*x11 - 0.000786*x11**2
        ),
    },
    target_reliability=0.9,
)
