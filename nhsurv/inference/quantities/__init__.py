"""What a law predicts, with derivatives."""
