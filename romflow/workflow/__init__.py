"""Case files, and the stages that the commands run."""
