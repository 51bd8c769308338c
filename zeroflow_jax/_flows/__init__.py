"""Flows: the interface, one small class for each field, and their binding to a start."""
