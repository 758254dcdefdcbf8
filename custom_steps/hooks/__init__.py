"""All that leans on the insides of PyMC and PyTensor."""
