"""The stream `decoder`, its trials and its classifier."""
