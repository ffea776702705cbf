"""The denoisers: from z = x + white noise to the posterior of x."""
