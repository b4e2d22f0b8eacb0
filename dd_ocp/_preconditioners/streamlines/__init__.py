"""Schwarz on strips that follow the flow, for strong advection."""
