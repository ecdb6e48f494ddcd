"""The offshore wind farm of IEA Wind Task 26."""
