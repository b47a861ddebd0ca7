"""Turns running processes into profiles: the samplers, and the naming of what they see."""
