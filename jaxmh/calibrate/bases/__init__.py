"""What turns parameters into the values of D and ln rho: a user's model, or splines."""
