"""Haghshenas and Hooshmand (2024): the FC-MCR compensator under heat."""
