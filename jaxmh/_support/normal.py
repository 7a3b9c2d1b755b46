"""A figure of the normal distribution."""

Z95 = 1.96  # Half the width of a 95% interval, in standard deviations.
