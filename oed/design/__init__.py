"""From a reduced model to a design: dense algebra with NumPy and SciPy only."""
