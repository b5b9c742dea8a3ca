"""Labelled estimates, their intervals and their bootstrap."""
