"""Limits on the state and on integrals, as terms of the Lagrangian."""
