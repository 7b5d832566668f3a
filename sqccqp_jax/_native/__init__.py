"""The CPU library: C++ that runs a traced solve, and its linear algebra. The JAX code defines its results."""
