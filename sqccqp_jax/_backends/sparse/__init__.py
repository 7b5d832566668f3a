"""The sparse back end: one plan of elimination, made on the host, run for all scenarios at once."""
