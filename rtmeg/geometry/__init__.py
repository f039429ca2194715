"""Sensors, head model, regions, lead fields and SSS bases. All of it is set-up, built on MNE."""
