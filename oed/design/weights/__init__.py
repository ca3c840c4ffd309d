"""Sparse measures: how many sensors, where, and how carefully each should measure."""
