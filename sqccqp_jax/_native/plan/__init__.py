"""Running a jaxpr without XLA's compiler.

`rules` reads it into a graph of `nodes`, by way of a `builder`. `schedule` orders the graph and joins its entrywise
steps into passes. `encoding` writes the result as `cpp/plan.h` describes, and `call` hands that to the library.
"""
