"""The spatial methods: a folder for each family, with its mathematics beside its stages."""
