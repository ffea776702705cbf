"""Priors of the channel, and their files."""
