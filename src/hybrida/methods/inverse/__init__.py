"""Ensemble methods for inverse problems."""
