"""The probability of the data, given the values of D and ln rho at some points."""
