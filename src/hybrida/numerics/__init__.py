"""Batched, differentiable numerical building blocks that know nothing of assimilation."""
