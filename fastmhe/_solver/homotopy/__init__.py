"""Homotopy MHE: from a convex problem at λ = 0 to the window problem at λ = 1."""
