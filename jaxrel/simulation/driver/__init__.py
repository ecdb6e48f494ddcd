"""The host loop around the kernel: chunks on all devices, progress, Ctrl-C, checkpoints and clusters."""
