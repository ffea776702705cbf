"""Users' files of channels, observations and results."""
