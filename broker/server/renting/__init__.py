"""Carries out the core's decisions to rent machines and to end them."""
