"""Partitions, interface markers, submeshes and torn assembly."""
