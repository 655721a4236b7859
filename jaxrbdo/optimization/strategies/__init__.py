"""The RBDO strategies. Each file holds its algorithm from top to bottom, with the equations of its source.

"The thesis" is the one on decoupled and robust design whose examples `docs/validation.md` reproduces.
"""
