"""The environment for sbatch: the user's own, less what would overrule a job's settings or mislead its ranks."""

from __future__ import annotations

import os
from collections.abc import Sequence

# These say how to reach and use the cluster. Any other SLURM_ variable inside a job describes that job.
_OF_THE_SITE = {"SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "SLURM_CLUSTERS", "SLURM_MPI_TYPE"}
_OF_A_LAUNCH = ("PMI_", "PMIX_RANK", "PMIX_NAMESPACE", "PMIX_SERVER", "OMPI_COMM_WORLD_", "SLURM_MEM_PER_")
# An option on the command line overrules its own variable, but not these.
_NEVER = {
    "HPC_HESTON_DEADLINE",
    "HPC_HESTON_ON_FREEZE",
    "SBATCH_ARRAY_INX",
    "SBATCH_ERROR",
    "SBATCH_NO_REQUEUE",
    "SBATCH_REQUEUE",
    "SBATCH_WAIT",
}


def for_sbatch(options: Sequence[str]) -> dict[str, str]:
    """For a job with these `options`. A variable such as SBATCH_ACCOUNT still fills in what the job leaves open."""
    dropped: tuple[str, ...] = _OF_A_LAUNCH
    if "SLURM_JOB_ID" in os.environ:
        dropped += ("SLURM_",)
    if any(option.startswith("--mem") for option in options):
        dropped += ("SBATCH_MEM_PER_",)
    return {
        name: value
        for name, value in os.environ.items()
        if name in _OF_THE_SITE or not (name in _NEVER or name.startswith(dropped))
    }
