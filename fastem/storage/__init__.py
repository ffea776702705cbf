"""Writing files safely, and reading .npz members with no pickle."""
