"""An estimator as a C object with its header, for programs that hold no Python."""
