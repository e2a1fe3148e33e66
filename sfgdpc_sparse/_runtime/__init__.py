"""What a fit needs from the machine: threads, memory, files and optional packages."""
