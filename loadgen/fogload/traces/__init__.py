"""Trace readers. A format is one module and one line in `_detect.READERS`."""
