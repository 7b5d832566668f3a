"""What the solver needs of JAX beyond arrays: records, devices, and ways round the compiler."""
