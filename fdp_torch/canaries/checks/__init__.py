"""Direct checks of single stages of DP-SGD. Each names the cause of what it finds."""
