"""What every layer uses: checks of arguments, their choices and defaults, and a thread pool."""
