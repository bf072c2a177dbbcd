"""What all packages share. It is not for users, and may change."""
