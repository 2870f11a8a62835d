"""Rows that left the study before their outcome was seen."""
