"""Multiple shooting: `method` from the forward pass, and `from_states` from the user's."""
