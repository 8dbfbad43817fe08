"""The private step of the WideResNet as compiled functions of one fixed shape."""
