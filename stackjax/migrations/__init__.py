"""All that knows of what earlier releases stored. Nothing else may need to."""
