"""All that touches Ray or volunteers."""
