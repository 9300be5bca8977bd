"""Run Python tasks with deadlines on volunteered machines."""
