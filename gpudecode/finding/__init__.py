"""Finds the files and the bytes that a selection needs, before any header is read: by templates, and by sidecars."""
