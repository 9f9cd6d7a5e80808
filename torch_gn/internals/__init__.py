"""Everything that depends on how PyTorch is built inside. Each fact used here has a test."""
