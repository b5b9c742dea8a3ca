"""Compiled programs: their shapes, their batches and their store on disk."""
