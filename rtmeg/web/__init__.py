"""The HTTP endpoint and its pages."""
