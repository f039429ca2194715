"""Cleaning many recordings at once."""
