"""What an audit gathered, as plain data, and the one function that makes a verdict of it."""
