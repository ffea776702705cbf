"""Methods: from an observation and its components to an estimate."""
