"""Faulty samples and bad channels."""
