"""Covariance structures: how to filter and score with one component."""
