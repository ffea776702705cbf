"""Linear algebra, transforms and special functions on vectors, with their layouts and operation counts."""
