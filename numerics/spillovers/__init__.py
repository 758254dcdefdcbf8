"""Solving with I - rho W for many values of rho, in compiled code and without dense arrays."""
