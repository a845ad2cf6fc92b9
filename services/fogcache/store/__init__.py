"""The only code that knows Redis keys. docs/storage.md describes the formats."""
