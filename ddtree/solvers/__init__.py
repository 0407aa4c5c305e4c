"""What a user picks to solve a tree system."""
