"""Call the kernels: on checked batches, on threads, and from C."""
