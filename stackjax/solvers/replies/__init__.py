"""Each side's best reply to the other."""
