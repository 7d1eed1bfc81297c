"""Exports one C symbol, and nothing to Python."""
