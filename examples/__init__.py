"""Short programs. Run each from the top of the checkout with `python -m examples.NAME`."""
