"""Optimizers, the loop that runs them, and roots."""
