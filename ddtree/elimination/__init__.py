"""Schur blocks of subtrees, and the two sweeps."""
