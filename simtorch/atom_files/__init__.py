"""Reading a meta-atom's response from the files of an EM simulator or a network analyser."""
