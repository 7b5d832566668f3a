"""CPU kernels: small linear algebra in C++, with scenarios in the vector lanes. The JAX code defines their results."""
