"""Kernels for the spatial stochastic frontier (Carvalho 2018), written as a cost frontier.

    y = x'beta + a_i + u + v,   e = (I - rho W) u >= 0 in each period,

with effects a, noise v, and own inefficiencies e of mean lambda. A production frontier is the
same after changing the signs of y, x and a. A *cell* is what has one e: a unit in one period, or
a unit in all periods when inefficiency does not vary in time. Arrays of cells are (unit, slot).
A *group* is a connected set of units, and a *clique* one whose units all weigh each other alike.
"""
