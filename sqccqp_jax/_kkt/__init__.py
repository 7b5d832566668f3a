"""The boundary between methods and back ends, and the KKT equations built on it."""
