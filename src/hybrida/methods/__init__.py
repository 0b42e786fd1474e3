"""Assimilation methods: differentiable functions from a system and observations to an estimate."""
