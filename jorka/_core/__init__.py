"""Helpers that every layer shares; nothing here knows about signals."""
