"""Risks at a horizon, modelled directly: regression and pseudo-values."""
