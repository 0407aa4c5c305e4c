"""Nested, non-nested and multi-level preconditioners."""
