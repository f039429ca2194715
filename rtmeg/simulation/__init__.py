"""Simulated recordings with a known truth, for the demo, the validation and the tests."""
