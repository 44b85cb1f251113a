"""Run folders: fields, tables and pictures."""
