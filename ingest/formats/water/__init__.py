"""Water networks: a hydraulic run, and the water-quality model that its flows give."""
