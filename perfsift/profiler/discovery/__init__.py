"""Finds the services that run on this machine, and works out settings for them."""
