"""All that knows the hardware."""
