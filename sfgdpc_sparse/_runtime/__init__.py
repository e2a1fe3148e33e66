"""What a fit needs from the machine: threads, memory and optional packages."""
