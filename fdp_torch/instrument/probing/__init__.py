"""Running the user's code between steps on batches of our choosing, and undoing all that it did."""
