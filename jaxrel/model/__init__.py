"""What a system is. No files and no solving."""

from jaxrel import runtime as runtime
