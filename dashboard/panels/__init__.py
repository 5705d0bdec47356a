"""Parts of a page that have controls of their own, or that several pages show."""
