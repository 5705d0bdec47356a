"""System identification: a model, its noise and the limits of its sensors from a healthy record, and how good it is."""
