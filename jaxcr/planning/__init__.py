"""Simulation studies and sample sizes."""
