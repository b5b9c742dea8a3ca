"""Estimates, their errors and their bootstrap, for any chain of functions of the rows' weights."""
