# Several processes share the lanes of each training; with device=cuda, one GPU each
strategy: ddp
devices: 2  # the processes to start here; under torchrun or srun, those that they started
