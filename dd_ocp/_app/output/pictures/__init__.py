"""Pictures of results. Figures are drawn on rank 0, without a display."""
