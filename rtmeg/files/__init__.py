"""Recordings on disk: XDF, FIF and all else that MNE reads."""
