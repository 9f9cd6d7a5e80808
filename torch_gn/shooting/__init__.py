"""Multiple shooting: a network as stages whose states are variables of their own."""
