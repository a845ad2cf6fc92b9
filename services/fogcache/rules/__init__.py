"""HTTP caching rules (RFC 9110 and RFC 9111). No I/O and no clock."""
