"""The sides: tensors or optimizers for x, and tensors, an optimizer or a loss module for y."""
