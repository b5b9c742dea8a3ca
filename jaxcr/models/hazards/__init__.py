"""Cause-specific Cox and Fine–Gray regression."""
