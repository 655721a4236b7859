"""Line sampling (Koutsourelakis, Pradlwarter and Schueller 2004).

Split u into t along a direction e, and z across it. Then pf is the mean over z of the probability on the line z + t e,
which is a sum of terms Phi(-t) at the line's crossings of g = 0. Where the boundary is a plane, one line gives pf.
"""
