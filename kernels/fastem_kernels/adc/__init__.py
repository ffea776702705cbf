"""Quantizers: everything that touches single samples."""
