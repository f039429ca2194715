"""The stream `python`: a lab's own function, and the process in which it runs."""
