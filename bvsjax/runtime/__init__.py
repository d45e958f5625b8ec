"""Private: what any long job needs: devices, hosts, a progress bar, Ctrl-C and checkpoints."""
