"""The owner's terms, and the state of the machine that they depend on."""
