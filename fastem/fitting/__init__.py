"""Learning priors from data."""
