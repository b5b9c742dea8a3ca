"""Hazard ratios from a fitted mixture."""
