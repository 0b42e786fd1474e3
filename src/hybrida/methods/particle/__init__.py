"""Methods that do not assume a Gaussian."""
