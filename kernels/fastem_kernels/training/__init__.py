"""The passes of a fit over its channels."""
