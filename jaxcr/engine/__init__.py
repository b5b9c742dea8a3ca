"""Stages, compiled programs, solving, influence values and draws. Nothing here has a label."""
