"""The BPF program, its loaders, and the kernel objects that it needs."""
