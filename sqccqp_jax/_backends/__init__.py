"""Back ends for problems given as arrays."""
