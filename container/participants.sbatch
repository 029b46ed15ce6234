#!/usr/bin/env bash
# One subject per task of a SLURM job array, in the order of the sub-* folders:
#   sbatch --array=1-N participants.sbatch BIDS_DIR OUT_DIR [options]
# With BIDS_QMRI_SIF set to an Apptainer image, that is run; otherwise the bids_qmri on the PATH.
#SBATCH --job-name=bids_qmri
#SBATCH --cpus-per-task=2
#SBATCH --mem=6G
#SBATCH --time=00:30:00
set -euo pipefail

mkdir -p "$2"
data=$(realpath "$1")
out=$(realpath "$2")
shift 2

subjects=("$data"/sub-*/)
subject=$(basename "${subjects[SLURM_ARRAY_TASK_ID - 1]:?the array has more tasks than the dataset has subjects}")

program=(bids_qmri)
if [ -n "${BIDS_QMRI_SIF:-}" ]; then
    program=(apptainer run --cleanenv --bind "$data:$data:ro" --bind "$out" "$BIDS_QMRI_SIF")
fi
# --cleanenv hides SLURM's variables, so the grant is passed on.
"${program[@]}" "$data" "$out" participant --participant-label "$subject" \
    --nprocs "$SLURM_CPUS_PER_TASK" ${SLURM_MEM_PER_NODE:+--mem-mb "$SLURM_MEM_PER_NODE"} "$@"
