"""What a running plant sends: recorded readings and status feeds, and the fetching of them."""
