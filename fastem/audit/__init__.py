"""Checks of the cost model, behind `fastem cost --check`."""
