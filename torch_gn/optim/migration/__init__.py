"""Reads what earlier releases stored. No other part knows their formats."""
