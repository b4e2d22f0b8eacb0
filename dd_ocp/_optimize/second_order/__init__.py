"""Second-order conditions: whether a stationary point is an isolated minimum."""
