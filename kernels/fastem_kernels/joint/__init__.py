"""Several rows, which are users or their taps: the three parts that `method.joint` passes messages between."""
