"""Nominal magnitudes for the variables, the rows and the cost, read from the data."""
