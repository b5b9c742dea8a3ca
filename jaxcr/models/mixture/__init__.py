"""The parametric mixture model."""
