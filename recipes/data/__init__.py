"""Data for the recipes."""
