"""Capped weights: `max_weight=`. Their step is the core's `Capped`."""
