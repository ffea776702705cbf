"""What a capture shows of its receiver, with no true channel."""
