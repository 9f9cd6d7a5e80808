"""Facts about PyTorch's autograd nodes and private switches."""
