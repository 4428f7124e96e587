"""The rules that decide when a solve ends, and with what status."""
