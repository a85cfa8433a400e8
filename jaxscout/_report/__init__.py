"""What a run says: the result, its summary, modes, evidence and warnings."""
