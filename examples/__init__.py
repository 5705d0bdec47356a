"""Small systems to try the product on."""
