"""Crews and their jobs: who is free, who goes next, and when chartered crews come and go."""
