"""FETI-DP, local and coarse solvers and Krylov glue: matrices and index sets, no UFL."""
