"""Where the head is: the sources of its position, and the tracker that judges them."""
