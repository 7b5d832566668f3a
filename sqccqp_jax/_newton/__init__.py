"""The boundary between methods and back ends, and the Newton step built on it."""
