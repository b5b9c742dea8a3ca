"""Parametric cause-specific hazards: splines, named distributions and a user's own."""
