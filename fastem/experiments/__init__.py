"""Sweeps, plots and the paper's figures."""
