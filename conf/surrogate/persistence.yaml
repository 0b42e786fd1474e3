# Nothing changes: the baseline
_target_: torch.nn.Identity
