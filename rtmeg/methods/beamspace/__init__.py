"""The stream `beamspace`, and the subspace of a lead field."""
