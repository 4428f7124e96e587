"""All that knows of what earlier releases stored."""
