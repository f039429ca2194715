"""The sections of a config file, and what the settings of all methods share."""
