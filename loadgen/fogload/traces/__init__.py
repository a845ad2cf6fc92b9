"""Trace readers. A format with one request a line is one function and one line in `_detect`."""
