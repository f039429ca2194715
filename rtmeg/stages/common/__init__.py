"""What the stages of several methods share."""
