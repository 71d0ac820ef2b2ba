"""The optimizer's state, and its state dict."""
