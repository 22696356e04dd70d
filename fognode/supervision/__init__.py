"""What looks after a site from outside its daemon: `fogward up` and `fogward check`."""
