"""The run folder: writing, reading, resuming, joining and exporting. It needs no Hydra."""
