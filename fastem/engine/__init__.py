"""An estimator behind its interface: `tables` builds it, `calls` runs it, and `cost` accounts for it."""
