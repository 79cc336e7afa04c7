"""Traces and series as CSV: finding the table, reading its times, and placing rows at steps."""
