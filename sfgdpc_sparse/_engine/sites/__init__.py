"""Sites and windows."""
