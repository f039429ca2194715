"""`trigger`: pulses at a phase of a rhythm."""
