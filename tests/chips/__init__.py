"""What a GPU or a TPU would be given."""
