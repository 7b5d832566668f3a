"""Cones, written so that the methods see only inequalities.

A cone is an intersection of half-spaces. At any iterate only a few of them matter: those that touch it near s and λ.
They are the cone's *frame*, and they turn as the iterate moves. In its frame a cone has two kinds of row.

- Each half-space is an ordinary inequality, with a slack s ≥ 0, a multiplier λ ≥ 0 and the scaling W = s/λ.
- A *tangential* row is the derivative of a half-space as the frame turns. Its s and λ have either sign, and measure how
  far each is turned from the frame. Both are 0 on the central path. Its W is the cone's curvature.

So W is diagonal, and a distance from the boundary is a slack, never the difference of two large numbers. The data is
stored *at rest*, in the same rows before any frame is applied.

`cone.py` is the interface, and `product.py` applies it to flat vectors.
"""
