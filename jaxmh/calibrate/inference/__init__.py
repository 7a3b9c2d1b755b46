"""From a likelihood and a basis to the best parameters, with their errors."""
