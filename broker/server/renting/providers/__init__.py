"""Where machines come from: a module for each kind, behind the one interface in `base`."""
