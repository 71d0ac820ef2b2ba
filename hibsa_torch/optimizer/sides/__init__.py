"""The four kinds of side: tensors or optimizers for x, and tensors or a loss module for y."""
