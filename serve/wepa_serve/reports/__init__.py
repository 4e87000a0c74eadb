"""Signed reports, which anyone can check against a text. docs/reports.md fixes their format."""
