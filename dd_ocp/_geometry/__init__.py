"""Meshes, their regions and their decompositions."""
