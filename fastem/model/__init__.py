"""The signal model: channels, pilots, quantizers and the receiver."""
