"""Risks at a horizon, modelled directly: censoring weights, regression and pseudo-values."""
