"""What the commands share: options, the model that they name, ranges, progress and the short answer."""
