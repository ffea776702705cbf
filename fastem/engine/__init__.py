"""Builds the kernels' tables for an estimator, and runs them."""
