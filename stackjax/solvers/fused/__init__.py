"""The fused kernel: the search and its first reverse derivative in C++, for a CPU's lanes or a GPU's warps.

JAX defines every game, and takes whatever the kernel does not. See docs/kernel.md.
"""
