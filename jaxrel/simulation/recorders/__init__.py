"""The results of stories. A recorder watches each step, and changes nothing in it."""
