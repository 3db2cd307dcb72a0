"""How the instances of a `vmap` are laid on the hardware."""
