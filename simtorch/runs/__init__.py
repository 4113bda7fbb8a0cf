"""The run folder: writing, reading, resuming, merging and exporting. It needs no Hydra."""
