"""The design-point searches that every first-order method shares."""
