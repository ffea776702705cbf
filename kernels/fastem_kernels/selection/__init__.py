"""Selections: which components explain an observation."""
