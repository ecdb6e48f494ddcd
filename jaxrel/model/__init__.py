"""The model: its format, its checks, and the `System` that it describes. Nothing here opens a file or solves."""

from jaxrel import runtime as runtime
