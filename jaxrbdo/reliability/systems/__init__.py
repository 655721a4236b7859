"""Series and parallel systems of planes, for FORM, SORM and FOSM."""
