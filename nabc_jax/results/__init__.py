"""What a run returns: the record, its text and its file."""
