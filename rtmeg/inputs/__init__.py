"""Where live samples come from, and how any samples become aligned blocks."""
