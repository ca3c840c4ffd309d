"""Posteriors from readings, and survey after survey."""
