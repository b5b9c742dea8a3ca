"""Quicker routes to the answers of the general partial likelihood."""
