"""Neurofeedback studies: rewards, protocols, sham feedback and the participant's frames."""
