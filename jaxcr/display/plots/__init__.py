"""Figures from plain tables. Importing these loads matplotlib."""
