"""What features and recorders are written with: arrays over stories, clocks and random draws."""
