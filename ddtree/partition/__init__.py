"""Cutting points and graphs: arrays in, labels out."""
