"""What the first-order strategies share: the most probable points (MPPs), their searches, and the safeguards.

The loops that use them are in `strategies/`. A *margin* is a constraint's value, scaled to about the units of beta.
"""
