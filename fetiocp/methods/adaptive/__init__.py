"""Adaptive precision, after Pironneau and Polak: the mesh and the solver follow the descent."""
