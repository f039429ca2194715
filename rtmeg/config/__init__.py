"""The keys of a config file, and how one is read, patched and saved."""
