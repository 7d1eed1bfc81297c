"""Figures of products. Each function returns a matplotlib `Figure`, and needs no display."""
