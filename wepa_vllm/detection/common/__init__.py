"""The records that pass between the stages, and the kernels that they run on."""
